"""Descents and optimality conditions without matrices, in time and memory linear in the size."""
