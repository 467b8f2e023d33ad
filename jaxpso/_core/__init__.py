"""What every other folder shares. Nothing here knows of problems or searches.

Start with `part`, the frozen dataclass that is also a pytree, and `layout`, which turns users'
pytrees into flat vectors. `feasibility` is the one rule for which of two points is better, `draws`
makes the random numbers, and `checks` refuses a wrong argument by its name.
"""
