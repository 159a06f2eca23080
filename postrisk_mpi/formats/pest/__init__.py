"""The files of PEST and PEST++, as plain data. What they mean for a case is decided in `case/pest/`."""
