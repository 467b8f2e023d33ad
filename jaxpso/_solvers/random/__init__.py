"""Searches for random functions, whose answers are validated on independent samples.

Start with `validated`, which divides a run into stages. Within them runs either the stochastic
`descent`, or any other algorithm on `averaged` samples. Its point must win a `race`, and
`confidence` has the statistics.
"""
