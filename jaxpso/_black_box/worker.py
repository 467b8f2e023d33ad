"""One call of a black box, and the program of a worker process that makes such calls.

It imports nothing of the package, so that a worker starts without waiting for JAX.
"""

import contextlib
import os
import pickle
import queue
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

import cloudpickle

_LENGTH_BYTES = 8
MARK = "JAXPSO_WORKER"
"""An environment variable: a time in seconds before the worker began, and then its unique name."""


def call(
    functions: Sequence[Callable[..., Any]], arguments: Sequence[Any], inputs: Sequence[Any]
) -> tuple[list[Any], float]:
    """Return what each function returns, and the seconds that they took.

    Each has its own `inputs`: a copy of `x`, and for a random function a generator.
    """
    start = time.monotonic()
    returned = [f(x, *arguments, *more) for f, (x, *more) in zip(functions, inputs, strict=True)]
    return returned, time.monotonic() - start


def adopt(pickled: bytes) -> tuple[list[Any], tuple[Any, ...]]:
    """Return the functions and their arguments, once this process's modules have the
    caller's settings.
    """
    functions, arguments, settings = pickle.loads(pickled)
    for owner, name, value in settings:
        # An enumeration's members, for one, cannot be set.
        with contextlib.suppress(AttributeError, TypeError, ValueError):
            setattr(owner, name, value)
    return functions, arguments


def kill_family(mark: str, leader: int) -> None:
    """End the process `leader`, and every other that it has begun.

    Even an orphan is found: it is still in the leader's session, or has inherited its `mark`.
    """
    import psutil

    family = []
    started = int(mark.partition(" ")[0])
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if process.create_time() >= started and _is_of_the_family(process, mark, leader):
                family += [process, *process.children(recursive=True)]
    for process in sorted(family, key=lambda each: each.pid == os.getpid()):
        with contextlib.suppress(psutil.Error):
            process.kill()


def _is_of_the_family(process: Any, mark: str, leader: int) -> bool:
    is_in_its_session = hasattr(os, "getsid") and os.getsid(process.pid) == leader
    return is_in_its_session or process.environ().get(MARK) == mark


def send(pipe: BinaryIO, message: bytes) -> None:
    """Write a message, after its length."""
    pipe.write(len(message).to_bytes(_LENGTH_BYTES, "little") + message)
    pipe.flush()


def receive(pipe: BinaryIO) -> bytes:
    """Read the next message. An `EOFError` says that the other process has ended."""
    header = pipe.read(_LENGTH_BYTES)
    length = int.from_bytes(header, "little")
    message = pipe.read(length)
    if len(header) < _LENGTH_BYTES or len(message) < length:
        raise EOFError
    return message


def _listen(pipe: BinaryIO, messages: "queue.SimpleQueue[bytes]") -> None:
    """Queue the parent's messages. Once it has gone, kill this process and all that it started."""
    with contextlib.suppress(EOFError, OSError):
        while True:
            messages.put(receive(pipe))
    kill_family(os.environ[MARK], os.getpid())
    os._exit(1)


def _as_message(error: BaseException) -> bytes:
    text = "".join(traceback.format_exception(error))
    try:
        return cloudpickle.dumps((None, pickle.loads(cloudpickle.dumps(error)), text))
    except Exception:
        return pickle.dumps((None, RuntimeError(f"{type(error).__name__}: {error}"), text))


def _serve() -> None:
    """Answer each message with a value, or with an exception and its traceback.

    A message holds either the functions and their arguments, or their inputs for one call.
    """
    # The pipes are ours alone: what a simulator prints goes to standard error.
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.path[:] = pickle.loads(receive(requests))
    messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, messages), daemon=True).start()
    # The inputs are arrays. This import must not count towards the first call's timeout.
    import numpy.random  # noqa: F401

    while True:
        try:
            is_a_point, content = pickle.loads(messages.get())
            if not is_a_point:
                functions, arguments = adopt(content)
            value = call(functions, arguments, content) if is_a_point else None
            answer = cloudpickle.dumps((value, None, ""))
        except SystemExit:
            sys.stdout.flush()
            os._exit(1)  # The call has failed, as if it had crashed.
        except BaseException as error:
            answer = _as_message(error)
        sys.stdout.flush()
        send(answers, answer)


if __name__ == "__main__":
    _serve()
