"""The search for what the particles have missed: other modes of the posterior, and other ways to the hazard.

    survey.py      draws that are wider than the posterior, and which of them lie in no known region
    descent.py     from such a draw to the most probable point of its region
    importance.py  the mass of the regions, by importance sampling about those points
    regions.py     these three in turn, within the model runs that the search may use
    goals.py       what is searched for after the posterior, and after a threshold

All of it runs on rank 0, and is a function of the model's outputs alone. `runs.py` has the model run on all
ranks, and `smc/searching.py` takes the result into the sampler's state.
"""
