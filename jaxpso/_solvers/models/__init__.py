"""A trust-region method on models of the functions, for when every call is expensive.

It computes in NumPy, in float64, between a black box's calls. Distances are in the unit box.
"""
