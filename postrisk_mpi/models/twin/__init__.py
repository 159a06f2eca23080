"""Twins: fast, differentiable versions of a model, which guide the sampler while the model itself decides."""
