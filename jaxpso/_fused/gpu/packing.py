"""The parameters of a kernel. They may take only 4 kB, so a program's many arrays are packed.

A *pack* is a matrix, each of whose rows has the entries of several arrays of one type. The
parameters are pointers, in XLA's order of operands and then results:

1. a table of 32-bit integers, with a row for each member of the batch;
2. the packs of inputs, each with a column in that table which says the row that a member reads;
3. the packs of outputs, with a row for each member;
4. the bytes for whatever does not fit in shared memory, with a row for each member.
"""

import collections
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._fused.emit.arrays import Pointer
from jaxpso._fused.emit.llvm_text import BYTE, Writer
from jaxpso._fused.nodes import INDEX, Shape, Type

Axes = tuple[int, ...]
"""The axes of a batch along which an array varies."""


class _Pack(NamedTuple):
    """Some arrays of one type that vary along the same axes.

    Attributes:
        dtype, axes: theirs.
        spans: for each, by its place among the inputs or the outputs, the columns that it has.
        width: the number of columns.
    """

    dtype: np.dtype
    axes: Axes
    spans: dict[int, range]
    width: int


def _list_packs(types: Sequence[Type], axes: Sequence[Axes]) -> list[_Pack]:
    """Return the packs for some arrays. One that has no entries is in none."""
    spans: dict[tuple[np.dtype, Axes], dict[int, range]] = collections.defaultdict(dict)
    widths: dict[tuple[np.dtype, Axes], int] = collections.Counter()
    for place, ((shape, dtype), own) in enumerate(zip(types, axes, strict=True)):
        if size := math.prod(shape):
            key = dtype, own
            spans[key][place] = range(widths[key], widths[key] + size)
            widths[key] += size
    return [_Pack(*key, spans[key], width) for key, width in widths.items()]


def find_axes(shape: Shape, own_shape: Shape) -> Axes:
    """Return the axes along which an array varies. It has all of the batch's first, or none."""
    return tuple(axis for axis in range(len(shape) - len(own_shape)) if shape[axis] != 1)


class Packing:
    """How a program's arrays are packed, which does not depend on the size of the batch.

    Args:
        inputs, outputs: the types of one member's.
        axes: for each input.
    """

    def __init__(self, inputs: list[Type], outputs: list[Type], axes: Sequence[Axes]) -> None:
        self._input_count, self._outputs = len(inputs), outputs
        self._input_packs = _list_packs(inputs, axes)
        self._output_packs = _list_packs(outputs, [()] * len(outputs))

    def _name_parameters(self) -> tuple[list[str], list[str]]:
        """Return the kernel's names for its operands, and for its results."""
        inputs = (f"%inputs{number}" for number in range(len(self._input_packs)))
        outputs = (f"%outputs{number}" for number in range(len(self._output_packs)))
        return ["%table", *inputs], [*outputs, "%scratch"]

    def declare_parameters(self) -> str:
        """Return the kernel's parameters in LLVM's text.

        A result is not `noalias`, since LLVM would then take it that no other thread writes there.
        """
        operands, results = self._name_parameters()
        declared = [f"ptr noalias readonly {name}" for name in operands]
        return ", ".join([*declared, *(f"ptr {name}" for name in results)])

    def write_pointers(self, writer: Writer, member: str, scratch_bytes: int) -> list[Pointer]:
        """Write code that finds a member's inputs, its outputs, and last its global memory."""

        def find_row(matrix: str, row: str, row_bytes: int) -> str:
            offset = writer.let(f"mul i64 {writer.let(f'zext i32 {row} to i64')}, {row_bytes}")
            return writer.let(f"getelementptr i8, ptr {matrix}, i64 {offset}")

        table, *names, scratch = itertools.chain(*self._name_parameters())
        own_rows = find_row(table, member, self._table_width * INDEX.itemsize)
        rows = [
            writer.load(writer.advance(own_rows, INDEX, column), INDEX).text if pack.axes else "0"
            for column, pack in enumerate(self._input_packs)
        ]
        packs = [(pack, 0) for pack in self._input_packs]
        packs += [(pack, self._input_count) for pack in self._output_packs]
        rows += [member] * len(self._output_packs)
        pointers = [Pointer(scratch)] * (self._input_count + len(self._outputs))
        for name, row, (pack, first) in zip(names, rows, packs, strict=True):
            start = find_row(name, row, pack.width * pack.dtype.itemsize)
            for place, span in pack.spans.items():
                pointers[first + place] = Pointer(start, offset=span.start * pack.dtype.itemsize)
        return [*pointers, Pointer(find_row(scratch, member, scratch_bytes))]

    @property
    def _table_width(self) -> int:
        return max(len(self._input_packs), 1)

    def pack(self, batch: Shape, inputs: Sequence[Any]) -> list[jax.Array]:
        """Return the operands of a launch."""
        columns, packs = [], []
        for dtype, axes, spans, _ in self._input_packs:
            shape = [length if axis in axes else 1 for axis, length in enumerate(batch)]
            rows = jnp.arange(math.prod(shape), dtype=INDEX)
            columns.append(jnp.broadcast_to(rows.reshape(shape), batch).ravel())
            pieces = [jnp.asarray(inputs[place], dtype).reshape(len(rows), -1) for place in spans]
            packs.append(jnp.concatenate(pieces, axis=1))
        return [jnp.stack(columns or [jnp.zeros(math.prod(batch), INDEX)], axis=1), *packs]

    def describe_results(self, members: int, scratch_bytes: int) -> list[jax.ShapeDtypeStruct]:
        """Return the types of the results of a launch."""
        widths = [(pack.width, pack.dtype) for pack in self._output_packs]
        widths.append((max(scratch_bytes, 1), BYTE))
        return [jax.ShapeDtypeStruct((members, width), dtype) for width, dtype in widths]

    def unpack(self, batch: Shape, results: Sequence[jax.Array]) -> list[jax.Array]:
        """Return the outputs, from the results of a launch."""
        found = {
            place: matrix[:, span.start : span.stop]
            for pack, matrix in zip(self._output_packs, results[:-1], strict=True)
            for place, span in pack.spans.items()
        }
        return [
            found.get(place, jnp.zeros(0, dtype)).reshape(batch + shape)
            for place, (shape, dtype) in enumerate(self._outputs)
        ]
