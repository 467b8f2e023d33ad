"""How a solution depends on its problem: optimality conditions, multipliers and derivatives.

Start with `optimality`, the public function, or `implicit`, which gives `solve` its derivatives.
Both ask `near` for the conditions near an answer, and for a `finding`.

The dense `analysis` takes the functions' `expansion`, finds the `active_set`, solves the
`conditions` there, and settles any doubt by `probes`. `compiled` makes fused code of it. Beyond
dense matrices, `large_conditions` does the same by `krylov` methods.
"""
