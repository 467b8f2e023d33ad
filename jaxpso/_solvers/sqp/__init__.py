"""Line-search SQP with damped BFGS, after Nocedal and Wright, "Numerical Optimization", chapter 18.

One iteration of their algorithm 18.3 is:

1. `subproblem.build` the quadratic program, and solve it with `qp`.
2. `iteration.begin_line_search` along its step, unless `iteration.has_converged`.
3. `line_search.judge` each trial point by the l1 `merit` function.
4. `hessian.update` with the Jacobian at the accepted point.

Nothing here calls the functions. Their values are one vector: the objective, the inequalities, and
the equalities.
"""
