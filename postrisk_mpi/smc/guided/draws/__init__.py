"""Weighted draws: the short way through both stages, for a posterior with one mode and one pathway.

Precise data confine the posterior to a curved sheet, which a normal approximation misses. So each draw is
moved onto that sheet by solving a few equations (randomize-then-optimize; Bardsley et al. 2020). Its density
is known, and so is its weight. The draws are independent, and need no tempering and no chains.

    anchor        the twin, linearised at the likeliest state of some height, and the draws that it proposes
    anchoring     finds those states, by the method of `gauss_newton`
    solving       moves draws onto the sheet, and weighs them
    posterior     stage one: the search for other modes, and draws at the mode
    ladder        stage two: anchors up to the rarest threshold
    batches       draws at all heights
    checks        whether the model and the search agree with the first batch
    ending        the model's runs on those draws, and the estimate
    preview       a first estimate from the anchors alone, for `postrisk check`

A draw's *height* is about the normal score of the twin's quantity. The searches for pathways are the usual
ones. If there is another mode or pathway, or if the weights are uneven, Hamiltonian chains take over.
"""
