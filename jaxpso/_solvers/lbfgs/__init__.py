"""A local solver without matrices, whose time and memory are linear in the problem's size.

Start with `descent`, which runs L-BFGS on the augmented `lagrangian`.
"""
