"""The files of PEST and PEST++."""
