"""The method: tempering to the posterior, then subset simulation into its tail. Start at `algorithm`."""
