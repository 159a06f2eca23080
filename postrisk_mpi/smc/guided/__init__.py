"""The guided sampler: a twin explores, and the real model decides.

A *twin* is a fast version of the model that has gradients. Both stages run on it, with Hamiltonian moves
whose cost does not grow with the number of unknowns. The real model runs only on some of the states that they
visit, and its likelihood and its quantity weigh those. So the estimate is that of the real model, and a poor
twin only makes the weights uneven.

    learning    for a model that states no equations: fit the twin to its runs first
    posterior   temper on the twin; run the model; correct the twin by the differences; repeat if that helps
    pilot       follow the twin into the tail until the model reaches the hazard, and learn the scale
    search      look for other modes and other pathways, on the twin and with the model; see `search`
    levels      sample fixed, overlapping levels on that scale, and run the model where it matters most

A run first tries weighted draws, which need a tenth of the gradients; see `draws`. They take the place of
tempering, of the pilot's chains and of the levels.

Real runs whose results are not needed yet wait, and are made together; see `waiting`.
"""
