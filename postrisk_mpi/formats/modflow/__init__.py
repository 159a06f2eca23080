"""The input files of MODFLOW and MT3D, read as the programs read them, with the place of every number."""
