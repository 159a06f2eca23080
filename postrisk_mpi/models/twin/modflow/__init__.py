"""The twin of a MODFLOW folder: readers for each program, and the assembly."""
