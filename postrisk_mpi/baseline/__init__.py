"""The paper's baselines: Metropolis-Hastings chains, and plain Monte Carlo."""
