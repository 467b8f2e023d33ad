"""Every method of search. Each is a `Search` of the engine's, or a part of one.

Start with `catalogue`, which makes the search for a user's algorithm. `papers` has the published
swarms, and `default` the default solver. That takes a local solver, as `local` describes it: either
`descent`, which is built on `sqp` and `integers`, or `lbfgs`, which forms no matrices. `models` is
for expensive black boxes, `fronts` for several objectives, and `random` for random functions.
`cmaes` and `lshade` are the baselines, and `adapters` runs users' own algorithms.

A number marked "tuned" was chosen by trial on CEC 2006, CEC 2020 and the families of problems in
`experiments`, unless it names others.
"""
