"""How a solution depends on its problem: optimality conditions, multipliers and derivatives.

Start with `optimality`, the public function, or `implicit`, which gives `solve` its derivatives.
Both rest on `analysis`, which finds the `active_set` and solves the `conditions` there. Beyond
dense matrices, `large_conditions` does the same by `krylov` methods.
"""
