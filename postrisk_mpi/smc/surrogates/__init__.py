"""Cheap approximations of the model. They improve proposals, and never decide what is sampled."""
