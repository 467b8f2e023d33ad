"""The default solver for random functions: Adam on the Lagrangian, with its iterates averaged.

A step takes new samples at the iterate, and their exact gradient where JAX has one. But a function
that jumps, such as a chance constraint, has a gradient that misleads. For such a function the step
uses the gradient of a smoothed version, which is estimated as in evolution strategies.

`search` makes the requests, and `state` holds what they have shown. In few variables a `scout` goes
first, and finds the descent's start and its axes. `pairs` detects jumps and estimates the smoothed
gradient, `step` moves the iterate, and `multipliers` updates the Lagrange multipliers.

The constants in these modules were tuned on problems with closed-form solutions and on a control
problem. A length is a share of each axis, divided by the square root of the number of variables.
"""
