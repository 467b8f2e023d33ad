"""What runs any search: its interface, the record of a run, and the two drivers.

Start with `search` and `requests`, which are all that a method of search must know. `run` then
shows how an answer reaches a search and its `record`, which a part from `keepers` fills. `status`
says when a run stops. `embedding` runs one search inside another.

There are two drivers. `loop` answers requests inside a compiled program: a `segment` of it for
`minimize`, or `whole_runs` for `solve`. `stepper` hands the points out to Python. `plan` chooses
the devices, the compiler and the batching.
"""
