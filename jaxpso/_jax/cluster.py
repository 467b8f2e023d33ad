"""Several processes, joined by `jax.distributed`. Alone, these functions do next to nothing."""

import math
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_MOST_BYTES_AT_ONCE = 2**20


def is_first() -> bool:
    """Whether this is the process that writes files and shows progress."""
    return jax.process_index() == 0


def exchange(item: T) -> list[T]:
    """Return every process's item, in order. All must call this together."""
    if jax.process_count() == 1:
        return [item]
    from jax.experimental.multihost_utils import process_allgather

    # Pickle carries plain data between the processes of one job here; it never reaches a file.
    data = np.frombuffer(pickle.dumps(item), np.uint8)
    lengths = process_allgather(np.array([len(data)], np.uint32)).ravel().astype(int)
    # In pieces, so that a device never holds much. A power of two, since each length is compiled.
    piece = min(2 ** int(lengths.max()).bit_length(), _MOST_BYTES_AT_ONCE)
    pieces = math.ceil(lengths.max() / piece)
    padded = np.pad(data, (0, pieces * piece - len(data))).reshape(pieces, piece)
    rows = np.hstack([process_allgather(each).reshape(len(lengths), -1) for each in padded])
    return [pickle.loads(row[:length].tobytes()) for row, length in zip(rows, lengths, strict=True)]


def on_first(action: Callable[[], T]) -> T:
    """Act in the first process alone, and give its value or its refusal to all."""
    outcome: tuple[Any, Exception | None] = None, None
    if is_first():
        try:
            outcome = action(), None
        except (OSError, TypeError, ValueError) as refusal:
            outcome = None, refusal
    value, error = exchange(outcome)[0]
    if error is not None:
        raise error
    return value
