"""The program: set JAX up, run a command, and turn any failure into one line."""

import argparse
import contextlib
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxpso._cli import commands, pictures
from jaxpso._cli.arguments import parse
from jaxpso._cli.benchmark.command import benchmark
from jaxpso._core import files
from jaxpso._core.checks import make_printable
from jaxpso._core.warn import FLOAT64_REMEDY
from jaxpso._jax import cluster
from jaxpso._problem.mistakes import BLACK_BOX_REMEDY

_COMMANDS = {"run": commands.run, "compare": commands.compare, "list": commands.list_all}
_SECONDS_OF_COMPILING_WORTH_CACHING = 0.2
# Exit statuses. The first is for a wrong answer in `jaxpso benchmark`.
_WRONG, _FAILED, _NO_ANSWER, _INTERRUPTED = 1, 2, 3, 130


def main(words: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    words = list(sys.argv[1:] if words is None else words)
    try:
        options = parse(words)
        if options.command == "benchmark":
            report, is_right = benchmark()
            _print(report)
            return 0 if is_right else _WRONG
        with warnings.catch_warnings(), _redirect_output(), _shield(options):
            warnings.showwarning = _show_warning
            if options.command != "list":
                _set_up_jax(options)
            outcome = _COMMANDS[options.command](options)
        if options.command == "list" or cluster.is_first():
            _print(outcome.report)
        if isinstance(outcome.error, KeyboardInterrupt):
            return _INTERRUPTED
        if outcome.error:
            raise outcome.error
        if outcome.no_answer:
            print(f"jaxpso: no answer: {make_printable(outcome.no_answer)}", file=sys.stderr)
            return _NO_ANSWER
        return 0
    except KeyboardInterrupt:
        print("jaxpso: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get("JAXPSO_TRACEBACK"):
            raise
        return _fail(error, words)


def _set_up_jax(options: argparse.Namespace) -> None:
    if options.distributed:
        jax.distributed.initialize()
        # JAX's service for preemptions has now taken SIGTERM over, and would swallow it.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    precision_is_given = options.float32 or options.float64
    defaults_to_float32 = not precision_is_given and jax.default_backend() == "tpu"
    jax.config.update("jax_enable_x64", not (options.float32 or defaults_to_float32))
    if defaults_to_float32:
        print("jaxpso: computing in float32, since a TPU only emulates --float64", file=sys.stderr)
    options.dtype = ("float32" if options.float32 else "float64") if precision_is_given else None
    _set_up_compilation_cache()


def _set_up_compilation_cache() -> None:
    """Keep compiled programs for the next command, since compiling is most of a small run."""
    import platformdirs  # `benchmark` needs none but the libraries that compute.

    settings = jax.config.values
    if settings["jax_enable_compilation_cache"] and not settings["jax_compilation_cache_dir"]:
        with contextlib.suppress(OSError, RuntimeError):
            cache = platformdirs.user_cache_path("jaxpso", appauthor=False)
            cache.mkdir(parents=True, exist_ok=True, mode=0o700)
            if os.access(cache, os.W_OK) and files.is_private(cache):
                jax.config.update("jax_compilation_cache_dir", str(cache))
                jax.config.update(
                    "jax_persistent_cache_min_compile_time_secs",
                    _SECONDS_OF_COMPILING_WORTH_CACHING,
                )


@contextlib.contextmanager
def _shield(options: argparse.Namespace) -> Iterator[None]:
    """Protect the command from a problem's code, which may call `chdir` or `exit`.

    The paths in `options` are made absolute. Afterwards the directory and `sys.argv` are restored.
    """
    options.directory, arguments = Path.cwd(), sys.argv
    if getattr(options, "plot", None) is True:
        options.plot = pictures.choose_path()
    for name in "out", "plot", "log", "checkpoint", "data":
        if path := getattr(options, name, None):
            setattr(options, name, str(files.as_path(f"--{name}", path)))
    # A scheduler such as Slurm ends a job with SIGTERM: save and report, as at Ctrl-C.
    is_main = threading.current_thread() is threading.main_thread()
    handler = is_main and signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except SystemExit as stop:
        message = f"the problem's code called exit({stop.code!r}), so nothing more was done"
        raise ValueError(message) from stop
    finally:
        if is_main:
            signal.signal(signal.SIGTERM, handler or signal.SIG_DFL)
        sys.argv = arguments
        os.chdir(options.directory)


@contextlib.contextmanager
def _redirect_output() -> Iterator[None]:
    """Keep standard output for the report, whatever a problem file or its simulator prints."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _print(report: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(report.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has what it wanted. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _in_flags(message: str) -> str:
    """Return the message, with each remedy in Python replaced by the command line's own option."""
    message = message.replace(BLACK_BOX_REMEDY, "add --black-box")
    return make_printable(message.replace(FLOAT64_REMEDY, "compute in --float64"))


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"jaxpso: warning: {_in_flags(str(message))}", file=sys.stderr)


def _fail(error: BaseException, words: list[str]) -> int:
    """Print the cause on one line, with its place if that is in a file of the user's."""
    message = str(error).strip().partition("\n")[0]
    if isinstance(error, OSError) and error.filename:
        message = f"{error.filename}: {error.strerror}"
    elif not isinstance(error, ValueError | TypeError | ImportError):
        message = f"{type(error).__name__}: {message}"
    named = {str(Path(word)) for word in words}
    for failure in error, error.__cause__:
        frames = traceback.extract_tb(failure.__traceback__) if failure else []
        if own := [frame for frame in frames if frame.filename in named]:
            message = f"{own[-1].filename}, line {own[-1].lineno}: {message}"
            break
    print(f"jaxpso: error: {_in_flags(message)}", file=sys.stderr)
    return _FAILED
