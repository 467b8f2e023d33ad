"""A graph as one kernel for an NVIDIA GPU, with a block of threads for each member of a batch.

The graph, its timetable and the formulas for its entries are those of a CPU. Here a block's threads
share out the entries of each loop, and all of them compute every scalar. So a block never diverges,
and no member waits for another's branch.

Start at `function.py`, which writes the kernel:

1. `steps.py` lists the work in order, with the memory that each step reads and writes.
2. `placement.py` gives every array a fixed place, in the block's shared memory if it fits.
3. `loops.py` writes each step for the threads of `threads.py`, with barriers where steps clash.
4. `ptx.py` has LLVM turn that into PTX, and `launch.py` has XLA launch it.
"""
