"""The numbers in a model's files that can be uncertain: finding them, and writing them anew for each run."""
