"""A sparse direct solver for many matrices on one graph."""
