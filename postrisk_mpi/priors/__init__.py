"""Prior distributions of the parameters. Start at `base`.

Scalars are in `independent`, and a PEST project's parameters in `bounded`. For a random field, `field`
chooses how to draw it: by `modes`, `embedding`, `mixture` or `neighbours`. `joint` joins several priors.
"""
