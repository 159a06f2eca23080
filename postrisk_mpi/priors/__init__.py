"""Prior distributions of the parameters: random fields and independent scalars."""
