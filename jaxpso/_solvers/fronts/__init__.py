"""The algorithms for several objectives.

Start with `nsga2`, the simplest. `mopso` is a swarm, `default` refines its points by SQP, and
`archived` keeps a front for a user's own algorithm. `catalogue` makes the search for each.
"""
