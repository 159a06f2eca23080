"""The keys of the case file, and their checks."""
