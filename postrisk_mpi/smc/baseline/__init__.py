"""The paper's baseline: Metropolis-Hastings chains, and the share of their samples that is hazardous.

Chains start from the prior. The first half of the burn-in brings the data in gradually, and step sizes are
tuned only during the burn-in. The quantity is computed for the thinned samples alone. Without data every step
is an independent draw, which is plain Monte Carlo. The chains run in stretches, each of which is one record.
"""
