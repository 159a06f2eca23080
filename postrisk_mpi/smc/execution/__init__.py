"""Run Markov chains on ranks: in batches, with work stealing, and able to pause at any model run."""
