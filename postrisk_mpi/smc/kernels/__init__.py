"""Markov kernels, one a file. `base` says what a kernel is, and `registry` lists them."""
