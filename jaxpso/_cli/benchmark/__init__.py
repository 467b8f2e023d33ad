"""`jaxpso benchmark`: known answers and rates on this machine, as a report to paste.

Start with `command`. It starts a `trial` for each device and compiler, in a process of its own,
which does the jobs in `known_answers` and `rates`.
"""
