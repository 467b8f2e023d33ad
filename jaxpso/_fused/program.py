"""A jaxpr as machine code, and calls of that from Python."""

import ctypes
import functools
import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxpso._fused import launcher, machine
from jaxpso._fused.emit.function import Code, emit
from jaxpso._fused.emit.memory import ALIGNMENT
from jaxpso._fused.machine import Processor
from jaxpso._fused.nodes import Shape, Type, Unsupported
from jaxpso._fused.python_function import raise_any_error
from jaxpso._fused.translate import build_graph, describe_array

# Offsets in the scratch memory are counted in 32 bits.
_MOST_SCRATCH_BYTES = 2**31 - 1

# NumPy's C interface has the address of an array's data just after Python's header. Reading it
# there takes a tenth of the time of `array.ctypes.data`.
_DATA_IN_AN_ARRAY = object.__basicsize__

has_guards = False
"""Whether each array of a new program lies apart, between bytes that are never written."""


class Compiled(NamedTuple):
    """A jaxpr's machine code. A random key is held as its two words.

    It can be pickled, unless it calls `foreign` functions, whose addresses are this process's own.

    Attributes:
        content: an object file.
        shared, inputs, outputs: the types of its arrays. The jaxpr takes the shared ones first.
        scratch_bytes, buffers, links, foreign: as in `emit.function.Code`.
    """

    content: bytes
    shared: list[Type]
    inputs: list[Type]
    outputs: list[Type]
    scratch_bytes: int
    buffers: list[tuple[int, int]]
    links: list[Any]
    foreign: list[Any]


def write_code(traced: ClosedJaxpr, target: Processor, shared: int = 0) -> Code:
    """LLVM's text for a closed jaxpr, whose first few inputs are `shared`."""
    return emit(build_graph(traced), shared, target.register_bytes, has_guards)


def refuse_if_too_large(scratch_bytes: int) -> None:
    """Raise `Unsupported` if a program's offsets would not reach all of its scratch memory."""
    if scratch_bytes > _MOST_SCRATCH_BYTES:
        raise Unsupported("more than 2 GB of arrays")


def compile_jaxpr(traced: ClosedJaxpr, shared: int = 0) -> Compiled:
    """Return the machine code for a closed jaxpr.

    It raises `Unsupported` if some rule is lacking.
    """
    launcher.find_launch()
    code = write_code(traced, machine.describe_host(), shared)
    refuse_if_too_large(code.scratch_bytes)
    inputs, outputs = (
        [*map(describe_array, avals)] for avals in (traced.in_avals, traced.out_avals)
    )
    content = machine.make_object(code.text)
    return Compiled(content, inputs[:shared], inputs[shared:], outputs, *code[1:])


class Callee(Protocol):
    """A function that a program calls: another program, or a `PythonFunction`."""

    cell: np.ndarray
    scratch_bytes: int
    calls_python: bool


class Program:
    """Machine code that is loaded in this process.

    Attributes:
        compiled: what was loaded.
        cell: an array that holds the address of its `run`.
        scratch_bytes: what it needs for itself.
    """

    calls_python = False

    def __init__(self, compiled: Compiled) -> None:
        self.compiled, self.scratch_bytes = compiled, compiled.scratch_bytes
        self._library = machine.Library(compiled.content)
        self.cell = np.array([self._library.address("run")], np.uint64)

    @functools.cached_property
    def digest(self) -> str:
        """A name for its code, which is the same in every process."""
        return hashlib.sha256(self.compiled.content).hexdigest()


class Launch:
    """Calls of a program for a batch, on arrays of fixed shapes. Several threads may make them.

    Each array has the batch's axes before its own, and is broadcast along them as in NumPy. It may
    also have none of them.

    Args:
        program: what is called.
        batch: its shape.
        shapes: those of the arrays that each call will be given: the inputs, and then the shared.
        callees: a function for each of the program's links.
        shared: the types of the arrays that those share.
        threads: how many work on each call.

    Attributes:
        plan, scratch_bytes: for the launcher.
        types, outputs: those of the given arrays and of the outputs, with the batch's axes.
    """

    def __init__(
        self,
        program: Program,
        batch: Shape,
        shapes: Sequence[Shape],
        callees: Sequence[Callee] = (),
        shared: Sequence[Type] = (),
        threads: int = 1,
    ) -> None:
        compiled = program.compiled
        assert len(callees) == len(compiled.links)
        self.program, self.callees, self.input_count = program, callees, len(compiled.inputs)
        own_types = [*compiled.inputs, *compiled.shared, *shared]
        self.types = [(shape, dtype) for shape, (_, dtype) in zip(shapes, own_types, strict=True)]
        self.outputs = [((*batch, *shape), dtype) for shape, dtype in compiled.outputs]
        given = [_find_strides(s, own, batch) for s, own in zip(shapes, own_types, strict=True)]
        pairs = zip(self.outputs, compiled.outputs, strict=True)
        made = [_find_strides(shape, own, batch) for (shape, _), own in pairs]
        strides = self.arrange(given, made, [[0] * len(batch)] * len(callees))
        needed = program.scratch_bytes + max((each.scratch_bytes for each in callees), default=0)
        for_one = math.ceil((needed + 8 * len(strides)) / ALIGNMENT) * ALIGNMENT
        self.calls_python = any(each.calls_python for each in callees)
        assert threads == 1 or not self.calls_python
        threads = max(min(threads, math.prod(batch)), 1)
        unshared = self.input_count + len(made)
        run = int(program.cell[0])
        self.plan = launcher.make_plan(run, batch, strides, unshared, threads, for_one)
        self.scratch_bytes = threads * for_one

    def arrange(self, given: list[Any], outputs: list[Any], cells: list[Any]) -> list[Any]:
        """Something for each array, in the order of the launcher's table."""
        return [*given[: self.input_count], *outputs, *cells, *given[self.input_count :]]

    def __call__(self, arrays: Sequence[Any]) -> list[np.ndarray]:
        """Return the outputs for these inputs and shared arrays."""
        return self.bind([])(arrays)

    def bind(self, first: Sequence[Any]) -> Callable[[Sequence[Any]], list[np.ndarray]]:
        """Return a function of the arrays that follow these first few, for one thread at a time."""
        fixed = _check(first, self.types[: len(first)])
        types, scratch = self.types[len(first) :], allocate(self.scratch_bytes)
        known, cells = [*map(find_address, fixed)], [find_address(c.cell) for c in self.callees]
        table_type = ctypes.c_void_p * (len(self.types) + len(self.outputs) + len(cells))
        start = functools.partial(launcher.find_launch()[1], find_address(self.plan))

        def call(arrays: Sequence[Any], kept: Any = fixed) -> list[np.ndarray]:
            given, outputs = _check(arrays, types), self.make_outputs()
            addresses = [*known, *map(find_address, given)], [*map(find_address, outputs)], cells
            if outputs:
                self.run(start, table_type(*self.arrange(*addresses)), scratch, outputs)
                raise_any_error()
            return outputs

        return call

    def make_outputs(self) -> list[np.ndarray]:
        """Memory for the outputs of one call."""
        return [np.empty(*each) for each in self.outputs]

    def run(self, start: Any, table: Any, scratch: np.ndarray, outputs: list[np.ndarray]) -> None:
        """Run the native code. The tests wrap this, to see that it writes only where it should."""
        start(table, find_address(scratch))


def _check(arrays: Sequence[Any], types: Sequence[Type]) -> list[np.ndarray]:
    """Return the arrays, dense and in these types.

    A wrong shape would make native code read past one.
    """
    dense = [np.asarray(each, dtype, "C") for each, (_, dtype) in zip(arrays, types, strict=True)]
    for array, (shape, _) in zip(dense, types, strict=True):
        if array.shape != shape:
            raise ValueError(f"an input has the shape {array.shape}, and not {shape}")
    return dense


def find_address(array: np.ndarray) -> int:
    """Return where an array's first entry is."""
    return ctypes.c_void_p.from_address(id(array) + _DATA_IN_AN_ARRAY).value or 0


def allocate(size: int) -> np.ndarray:
    """New bytes that begin at a multiple of the alignment."""
    memory = np.empty(size + ALIGNMENT, np.uint8)
    return memory[-find_address(memory) % ALIGNMENT :][:size]


def _find_strides(shape: Shape, own: Type, batch: Shape) -> list[int]:
    """Return the bytes from one member to the next along each axis, in a dense array of
    this shape.
    """
    own_shape, dtype = own
    if shape == own_shape:
        return [0] * len(batch)
    leading = shape[: len(batch)]
    fits = all(length in (1, whole) for length, whole in zip(leading, batch, strict=False))
    if shape != (*leading, *own_shape) or len(leading) < len(batch) or not fits:
        raise ValueError(f"an array has the shape {shape}, and not {batch} of {own_shape}")
    sizes = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(batch))]
    return [size if length > 1 else 0 for size, length in zip(sizes, leading, strict=True)]
