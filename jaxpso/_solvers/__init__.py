"""The local solver, and the optimality conditions.

`sqp` is plain sequential quadratic programming. A `descent` runs it one request at a time, and adds
what a global search needs around it: finite `differences` that allow for `noise`, a final `polish`,
a search over `integers`, and `giving_up`.

Two other local methods stand beside it: `large` forms no matrices, for many variables, and `models`
fits the functions, for a black box with a small budget. `optimality` checks any method's result.

A number marked "tuned" was chosen by trial on CEC 2006, CEC 2020 and the families of problems in
`experiments`, unless it names others.
"""
