"""The default solver: a list of `explorers`, a local solver, and a `scheduler`.

The explorers search globally. The local solver makes descents, which are runs of SQP, from the
points that the explorers offer and from other `starts`. The scheduler gives each a turn.

`algorithm` has the constructor, `search` makes the requests, and `turns` goes from one turn to the
next. `master` keeps the outer approximation of a mixed-integer problem. `adaptation` chooses a
variant for the job: `large` in very many variables, and `models_first` for expensive black boxes.

A number marked "tuned" was chosen by trial on CEC 2006, CEC 2017, CEC 2020 and the families of
problems in `experiments`, unless it names others.
"""
