"""A jaxpr as a kernel, and its launch as one operation in a program that XLA compiles for a GPU."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxpso._fused.gpu import ptx
from jaxpso._fused.gpu.function import NAME, write_kernel
from jaxpso._fused.gpu.packing import Axes, Packing
from jaxpso._fused.nodes import Shape, Unsupported
from jaxpso._fused.program import refuse_if_too_large
from jaxpso._fused.translate import build_graph, describe_array

# XLA passes such a kernel a pointer for each operand, and then one for each result. Its attributes
# are read in `xla/service/gpu/kernel_call.cc`, and its arguments are listed in
# `xla/codegen/emitters/kernel_arguments.cc`.
_TARGET = "__gpu$xla.gpu.ptx"
_OLDEST_JAX = 0, 10


class Kernel(NamedTuple):
    """A jaxpr's code for a GPU. A random key is held as its two words.

    Attributes:
        code: in PTX.
        packing: that of its arguments.
        threads, shared_bytes, global_bytes: as in a `KernelText`.
    """

    code: str
    packing: Packing
    threads: int
    shared_bytes: int
    global_bytes: int

    def launch(self, batch: Shape, inputs: Sequence[Any]) -> list[jax.Array]:
        """Trace a launch with a block for each member of a batch, and return the outputs."""
        if jax.__version_info__ < _OLDEST_JAX:
            raise Unsupported("a GPU under this version of JAX: it needs 0.10 or later")
        members = math.prod(batch)
        sizes = {"grid_x": members, "grid_y": 1, "grid_z": 1}
        sizes |= {"block_x": self.threads, "block_y": 1, "block_z": 1}
        sizes["shared_mem_bytes"] = 0  # This is in addition to what the kernel declares.
        call = jax.ffi.ffi_call(_TARGET, self.packing.describe_results(members, self.global_bytes))
        results = call(
            *self.packing.pack(batch, inputs),
            name=NAME,
            kernel_type="ptx",
            kernel_data=self.code,
            **{name: np.int32(size) for name, size in sizes.items()},
        )
        return self.packing.unpack(batch, results)


def compile_kernel(traced: ClosedJaxpr, axes: Sequence[Axes]) -> Kernel:
    """Return the kernel for a closed jaxpr, whose inputs vary along these axes of a batch.

    It raises `Unsupported` if some rule is lacking.
    """
    inputs, outputs = ([*map(describe_array, each)] for each in (traced.in_avals, traced.out_avals))
    packing = Packing(inputs, outputs, axes)
    graph = build_graph(traced, saves_memory=True)
    text, threads, shared_bytes, global_bytes = write_kernel(graph, packing)
    refuse_if_too_large(global_bytes)
    return Kernel(ptx.make_ptx(text), packing, threads, shared_bytes, global_bytes)
