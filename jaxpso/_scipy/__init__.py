"""A front door for users of SciPy."""
