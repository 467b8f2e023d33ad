"""What users get back: results and fronts, with their summaries, tables and logs.

Start with `result`. It and `front` share `runs`, which makes them pytrees and saves them.
`from_records` makes both from the engine's records. `report` and `table` print them, and
`indicators` scores a front.
"""
