"""A graph as the text of one LLVM function, with explicit vectors. Start at `function.py`."""
