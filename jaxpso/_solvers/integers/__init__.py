"""Moves in the integer variables, which SQP itself holds fixed.

A descent ends by trying `neighbours`. Between descents, `outer_approximation` chooses new values
for all of them at once: it keeps `cuts`, and solves a linear model by `branch_and_bound`.
"""
