"""The searches of a guided run, for what its chains would miss.

Chains stay in the mode of the posterior in which tempering has left them, and they climb only where the
twin's quantity rises. Three searches look beyond that:

    optimisation, modes    minimise the twin's misfit from many starts. Each mode gets a run of its own
    descent, on_twin       from wide draws that reach the hazard, find the likeliest point of each pathway
    classifier, on_model   run the model on wide draws, and learn a pathway that the twin does not show

A pathway enters the levels as a plane; see `guided/pathways.py`. What a search finds only decides where the
chains go. The weights are still those of the model's runs, so no finding can bias the estimate.
"""
