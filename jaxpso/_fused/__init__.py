"""A compiler from a jaxpr to one native function. It knows nothing of optimisation.

XLA runs a program one kernel at a time, which is slow where the arrays are small. Here all the
loops and branches of a program are one function, and elementwise operations share their loops.

Start at `program.py`. A jaxpr goes through these steps:

1. `translate.py` makes it a graph of the few kinds of node in `nodes.py`. Each primitive has one
   entry in a table: in `rules/` if it makes nodes, or in `rewrites/` if it is written in JAX.
2. `schedule.py` decides which nodes share a loop, and the order of the loops.
3. `emit/` writes them as LLVM's text, and lets their arrays share memory.
4. `machine.py` has LLVM turn that into machine code.

For an NVIDIA GPU, `gpu/` takes over after the second step.

XLA defines what a program computes. Sums may be added in another order, and so round differently.
"""
