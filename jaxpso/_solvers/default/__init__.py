"""The default solver: `explorers`, a local solver, and a `scheduler` that gives each its turn.

The explorers search globally. The local solver makes descents, from the points that the explorers
offer and from other `starts`.

Start reading at `search`, which makes the requests, and at `turns`, which goes from one turn to the
next. `algorithm` has the constructor, and `adaptation` chooses the parts that suit a job.
`stopping` ends a run once its best value is confirmed.

A number marked "tuned" was chosen by trial on CEC 2006, CEC 2017, CEC 2020 and the families of
problems in `experiments`, unless it names others.
"""
