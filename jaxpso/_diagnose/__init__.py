"""The checks that look for a user's mistake in the functions. No search depends on them.

Start with `functions`, which comes before a search, and `answer`, which comes after it. That one
uses `plain_calls` to compare the compiled functions with the user's own. `scales` warns of
tolerances that do not suit the answer.
"""
