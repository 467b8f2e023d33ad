"""Saved files: their format, checkpoints, and the opening of earlier releases' files.

Start with `archive`, the format itself. A `checkpoint` holds `saved_runs`. It knows its study by an
`identity`, and its functions by a `witness`. `larger_budget` lets saved runs go on for longer. All
that is needed only for earlier formats is in `migrations`.
"""
