"""The search for what the particles have missed: other modes of the posterior, and other ways to the hazard.

    survey.py      draws that are wider than the posterior, and which of them lie in no known region
    descent.py     from such a draw to the most probable point of its region
    importance.py  a region's mass, by importance sampling about that point
    shaping.py     a better density for that, where the region has corners or curved faces
    regions.py     these in turn, and which of the regions the particles have missed
    measuring.py   the new estimate, and particles to go with it
    modes.py       the search after the posterior
    pathways.py    the search at a threshold

All of it runs on rank 0, and is a function of the model's outputs alone. `runs.py` has the model run on all
ranks, and `smc/searching.py` takes the result into the sampler's state.
"""
