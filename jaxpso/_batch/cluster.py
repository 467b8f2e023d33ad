"""Several processes, joined by `jax.distributed`. Process `p` takes every chunk `c` with
`c % processes == p`. Alone, every function here does next to nothing."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpso._batch.book import Book

T = TypeVar("T")


def is_first() -> bool:
    """Whether this is the process that writes files and shows progress."""
    return jax.process_index() == 0


def own_chunks(book: Book) -> range:
    """The chunks that this process advances."""
    return range(jax.process_index(), len(book.finished), jax.process_count())


def exchange(item: T) -> list[T]:
    """Every process's item, in order. All must call this together."""
    if jax.process_count() == 1:
        return [item]
    from jax.experimental.multihost_utils import process_allgather

    # Pickle carries plain data between the processes of one job here; it never reaches a file.
    data = np.frombuffer(pickle.dumps(item), np.uint8)
    lengths = process_allgather(np.array([len(data)], np.uint32)).ravel()
    # A power of two, since each new length compiles a new program.
    padded = np.pad(data, (0, 2 ** int(lengths.max()).bit_length() - len(data)))
    rows = process_allgather(padded).reshape(len(lengths), -1)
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


def pool(book: Book) -> None:
    """Bring every process's chunks into every process's book."""
    if jax.process_count() == 1:
        return
    chunks = np.array(own_chunks(book), int)
    rows = np.flatnonzero(np.isin(np.arange(book.runs) // book.lanes, chunks))
    ledgers = jax.tree.map(lambda a: a[rows], book.ledgers)
    flying = {chunk: runs for chunk, runs in book.flying.items() if chunk in own_chunks(book)}
    shares = exchange((chunks, book.finished[chunks], rows, ledgers, jax.device_get(flying)))
    book.flying = {}
    for chunks, finished, rows, ledgers, flying in shares:
        book.finished[chunks] = finished
        book.flying |= flying
        for ours, theirs in zip(*map(jax.tree.leaves, (book.ledgers, ledgers)), strict=True):
            ours[rows] = theirs
