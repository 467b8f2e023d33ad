"""The default solver for several objectives: an explorer finds the front, and SQP refines it.

`pool` holds the best points. `explorer` breeds from them, and `discrete` moves their discrete
variables. A descent solves a scalar `subproblem`, and gives the next one a warm start. `ends`,
`holes` and `curve` choose the subproblems, as `targets`, and `refinement` puts them in order.
`schedule` divides the budget between exploring and refining, and `search` makes the requests.

A *design* is a point in the space of the variables, as opposed to its *place* among the objectives.
"""
