"""Guard bytes round every array of fused code, and poison in the memory that it will write."""

import math

import numpy as np

from jaxpso._fused import program
from jaxpso._fused.emit.memory import ALIGNMENT

# As a float these bytes are NaN, and as an index they are far out of range.
POISON = 0xFF


def make_outputs(launch):
    outputs = []
    for shape, dtype in launch.outputs:
        memory = np.full(math.prod(shape) * dtype.itemsize + 2 * ALIGNMENT, POISON, np.uint8)
        outputs.append(memory[ALIGNMENT:-ALIGNMENT].view(dtype).reshape(shape))
    return outputs


def find_gaps(compiled):
    """The places of the bytes on both sides of each buffer, if the buffers lie apart."""
    starts, sizes = np.array(compiled.buffers, int).reshape(-1, 2).T
    if not len(starts) or starts.min() == 0:
        return np.zeros(0, int)
    return (np.r_[starts - ALIGNMENT, starts + sizes][:, None] + np.arange(ALIGNMENT)).ravel()


def checked(run):
    def run_and_check(launch, start, table, scratch, outputs):
        scratch.fill(POISON)
        run(launch, start, table, scratch, outputs)
        if not hasattr(launch.program, "gaps"):
            launch.program.gaps = find_gaps(launch.program.compiled)
        assert (scratch[launch.program.gaps] == POISON).all(), "a write beside a buffer"
        for array in outputs:
            ends = array.base[:ALIGNMENT].tobytes() + array.base[-ALIGNMENT:].tobytes()
            assert ends == bytes([POISON]) * 2 * ALIGNMENT, "a write beside an output"

    return run_and_check


def install(keeps_buffers_apart):
    """Guard every launch from Python. Buffers that share memory can have no guards of their own."""
    program.has_guards = keeps_buffers_apart
    program.Launch.make_outputs = make_outputs
    program.Launch.run = checked(program.Launch.run)
