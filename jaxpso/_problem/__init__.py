"""Problems as users state them, and the flat form in which searches see them.

Start with `problem`, which is the public class, and `flat`, which is all that a search may know of
one. Its `box` holds the bounds, and `variables` has the kinds of variable. `traced` fixes the
functions as a program, and `instances` gives them many data sets.
"""
