"""How large a prior may be. Each limit is checked before its memory is taken."""

PARAMETERS = 1_000_000  # independent ones
MEASUREMENTS = 5_000
DENSE_CELLS = 6_000  # active cells of a dense covariance matrix: 290 MB
TABLE_ENTRIES = 50_000_000  # numbers in a table that every rank keeps, such as modes x cells: 400 MB
CORRELATED_ENTRIES = 100_000_000  # in the blocks of a given covariance; a rank keeps three copies: 2.4 GB
ENSEMBLE_PARAMETERS = 200_000  # of an ensemble: each is compared with every other
EMBEDDING_POINTS = 100_000_000  # a draw works on about 16 bytes a point
