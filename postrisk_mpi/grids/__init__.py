"""The grids that models compute on and that priors draw fields on. Most code needs only `base.Grid`."""
