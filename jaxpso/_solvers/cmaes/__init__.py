"""CMA-ES with restarts, for bounds and constraints.

Start with `algorithm`. It samples a `distribution`, ranks the points under a `penalty`, and begins
again as `restarts` says.
"""
