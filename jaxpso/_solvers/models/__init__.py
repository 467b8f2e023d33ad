"""A trust-region method on models of the functions, for when every call is expensive.

Start with `trust_region`, which chooses the next points from all the calls so far. `search` offers
that to the engine. It computes in NumPy, in float64, and its distances are in the unit box.
"""
