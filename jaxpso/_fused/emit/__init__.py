"""From a graph to LLVM's text.

Start with `function`, which writes the whole program. It leaves each loop over arrays to `kernels`,
a loop's body to `formulas`, and each operation on a vector to the table in `operations`.
"""
