"""The method: tempering to the posterior, then subset simulation into its tail.

Start at `algorithm`, which has the paper's step. `recipes` puts such steps in order, `kernels` proposes the
moves, and `execution` makes the model runs. Nothing here knows groundwater or files: see `problem`.
"""
