"""The public functions that run a search: `minimize`, `solve`, `refine`, and `stepping`.

Start with `setup`, which turns a problem and some arguments into a task, and `solve`, the shortest
way from there to a result. `minimize` makes a `job`. Its runs form a `batch` in `chunks`, which
`schedule` hands to a runner: the `compiled_runner`, or the `stepped_runner` for a black box.
"""
