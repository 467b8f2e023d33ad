"""Functions that Python calls: the loop that calls them, the workers, and the journal.

Start with `loop`, which every caller of a black box goes through. It hands requests to the
`simulator`, which makes the calls here, in our `pool` of processes or in the user's `executors`,
and writes them to the `journal`. `functions` has the public `black_box`, and `precondition` repairs
points before they are tried. `calls` and `repeats` hold what a whole batch knows of its calls.
"""
