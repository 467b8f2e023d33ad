"""Algorithms by problems by seeds, and the tables that papers make of them.

Start with `compare`, which runs a study into a `folder`, and `study`, which tabulates it with the
tests in `significance` and `ranking`.
"""
