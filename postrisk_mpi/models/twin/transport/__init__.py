"""The twin of transport: concentrations, and the scores that stand for breakthrough and travel times."""
