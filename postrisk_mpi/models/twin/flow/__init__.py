"""Groundwater flow on a `Network`, for a batch of parameter sets, with its adjoint.

`equations` adds up the water balance from `conductance`, `storage`, `boundaries` and `streams`. `newton`
solves one time step, `steps` goes through all of them and back, and `readings` and `hazard` turn the results
into predictions and the quantity.
"""
