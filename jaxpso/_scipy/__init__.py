"""SciPy's call shape, for the default solver.

Start with `evolution`, which has `differential_evolution`. `translation` reads its arguments,
`functions` calls the user's, `iterations` advances the run, and `reporting` makes SciPy's result.
"""
