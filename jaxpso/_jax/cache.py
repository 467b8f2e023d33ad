"""Compiled programs, by XLA or fused, kept by the structure of what they were compiled for.

A global `jax.jit` would keep every program for ever: some 27 MB and 600 memory maps for each.
"""

import contextlib
import functools
import gc
import inspect
import os
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxpso._core import checks, machine
from jaxpso._core.layout import precision
from jaxpso._fused.gpu.launch import Kernel, compile_kernel
from jaxpso._fused.gpu.packing import Axes
from jaxpso._fused.nodes import Unsupported
from jaxpso._fused.program import Compiled, Launch, Program, compile_jaxpr
from jaxpso._fused.rewrites.loops import is_a_key
from jaxpso._jax import compat, program_store

T = TypeVar("T")

# For how many structures XLA's programs are kept; and fused ones, which are far smaller.
_MOST_JITTED, _MOST_FUSED = 16, 256
# After this many calls, it pays to keep the constants on the device instead of sending them.
_CALLS_BEFORE_TRANSFER = 5


def read_compiler_choice() -> str | None:
    """Return the compiler that the user has asked for, if any."""
    name = os.environ.get("JAXPSO_COMPILER")
    if name:
        checks.known("JAXPSO_COMPILER", name, ["fused", "xla"])
    is_debugging = jax.config.jax_disable_jit or jax.debug_nans.value  # type: ignore[attr-defined]
    return name or ("xla" if is_debugging else None)


class Programs:
    """XLA's programs for one structure, kept while recently used or still referenced.

    Attributes:
        jitted: the jitted functions.
        memory: the bytes that they take to run, cached because XLA's memory analysis is slow.
    """

    def __init__(self) -> None:
        self.jitted: dict[Any, Any] = {}
        self.memory: int | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Programs, ()


_ALIVE: weakref.WeakValueDictionary[Any, Programs] = weakref.WeakValueDictionary()


@functools.lru_cache(_MOST_JITTED)
def _find_jitted(key: Any) -> Programs:
    return _ALIVE.setdefault(key, Programs())


@functools.lru_cache(_MOST_FUSED)
def _find_others(key: Any) -> dict[Any, Any]:
    return {}


class _Type(NamedTuple):
    """What JAX makes of a leaf."""

    shape: tuple[int, ...]
    dtype: Any
    is_weak: bool

    @classmethod
    def of(cls, leaf: Any) -> "_Type":
        if type(leaf) is np.ndarray:  # This is the usual case, and it is quicker.
            return cls(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False)
        aval = jax.typeof(leaf)
        return cls(aval.shape, aval.dtype, aval.weak_type)

    def describe(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype, weak_type=self.is_weak)


def _name_if_a_function(item: Any) -> Any:
    return f"{item.__module__}.{item.__qualname__}" if inspect.isfunction(item) else item


def as_words(leaves: list[Any]) -> list[Any]:
    """Return some arrays, with each random key as its words, which is how fused code takes it."""
    return [jax.random.key_data(leaf) if checks.is_key(leaf) else leaf for leaf in leaves]


class Fused:
    """A fused program, and the pytree of the shapes and types that it returns."""

    def __init__(self, program: Program, outputs: Any) -> None:
        self.program = program
        self._outputs, self._structure = jax.tree.flatten(outputs)

    @functools.cached_property
    def _launch(self) -> Launch:
        return Launch(self.program, (), [shape for shape, _ in self.program.compiled.inputs])

    def rebuild(self, arrays: list[Any]) -> Any:
        """Return that pytree, from the arrays that a launch has given."""
        return jax.tree.unflatten(self._structure, arrays)

    def bind(self, constants: list[Any], example: Any) -> Callable[..., Any]:
        """It as a function of arguments like the `example`, which follow these constants."""
        call = self._launch.bind(as_words(constants))

        def call_with_keys(*arguments: Any) -> Any:
            pairs = zip(call(as_words(jax.tree.leaves(arguments))), self._outputs, strict=True)
            wrap: Any = functools.partial(jax.random.wrap_key_data, impl="threefry2x32")
            return self.rebuild([wrap(a) if is_a_key(like) else a for a, like in pairs])

        if any(map(checks.is_key, jax.tree.leaves(example))) or any(map(is_a_key, self._outputs)):
            return call_with_keys
        return lambda *arguments: self.rebuild(call(jax.tree.leaves(arguments)))


@contextlib.contextmanager
def _pause_garbage_collector() -> Iterator[None]:
    """Compiling makes many objects that stay alive, and each full collection takes 0.1 s."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _load(compiled: Compiled, outputs: Any) -> Fused:
    return Fused(Program(compiled), outputs)


class Cache:
    """The programs for these constants: a pytree whose numbers may change without compiling.

    Args:
        variant: whatever else tells one set of programs from another.
        fuses: whether `call` is to use fused code where it can, and then return NumPy's arrays.
        device: where `call` runs, if not on the default one.
        is_stored: whether the constants' structure determines the programs completely, so that it
            can be their key on disk.

    Attributes:
        leaves: the constants'.
        compiler: `"fused"` once it has called fused code, and until then `"xla"`.
    """

    def __init__(
        self,
        *constants: Any,
        variant: Any = None,
        fuses: bool = False,
        device: Any = None,
        is_stored: bool = False,
    ) -> None:
        self._structure: Any
        self.leaves, self._structure = jax.tree.flatten(constants)
        self._types = list(map(_Type.of, self.leaves))
        self._key = self._structure, precision(), *(each[:2] for each in self._types), variant
        self.compiler = "xla"
        self._calls, self._device, self._is_stored = 0, device, is_stored
        self._fuses = fuses and read_compiler_choice() != "xla" and self._is_at_hand()

    def _is_at_hand(self) -> bool:
        """Whether the constants are concrete, and are to be computed on by the CPU."""
        platform = (self._device or machine.list_devices()[0]).platform
        is_traced = checks.is_traced(self.leaves) or compat.is_under_a_transformation()
        return platform == "cpu" and not is_traced

    @functools.cached_property
    def programs(self) -> Programs:
        """Those that XLA has compiled."""
        return _find_jitted(self._key)

    def remember(self, name: tuple[Any, ...], find: Callable[[], T]) -> T:
        """Return what `find` gives, which depends only on this name and on the constants'
        structure.
        """
        kept = _find_others(self._key)
        if name not in kept:
            details = self._key, *map(_name_if_a_function, name)
            kept[name] = program_store.load_or_compute(
                repr(details) if self._is_stored else None, find
            )
        return kept[name]

    def _flatten(self, function: Callable[..., Any], **static: Any) -> Callable[..., Any]:
        structure = self._structure  # A cached function must not keep `self` alive.

        def flat(leaves: list[Any], *arguments: Any) -> Any:
            return function(*structure.unflatten(leaves), *arguments, **static)

        flat.__name__ = function.__name__
        return flat

    def jit(self, function: Callable[..., Any], jit: Any = jax.jit, **static: Any) -> Any:
        """`function(*constants, *arguments, **static)`, jitted, as `f(leaves, *arguments)`."""
        key = function, *static.items()
        if key not in self.programs.jitted:
            self.programs.jitted[key] = jit(self._flatten(function, **static))
        return self.programs.jitted[key]

    def fuse(
        self, function: Callable[..., Any], *example: Any, shares: bool = False, **static: Any
    ) -> Fused:
        """Return the same function, fused for arguments like the `example`.

        It may raise `Unsupported`.

        Its inputs are the leaves of the constants, and then those of the arguments. With `shares`,
        the former are shared, as they must be in a program that another calls.
        """
        shared = shares * len(self.leaves)
        return self._compile(compile_jaxpr, shared, _load, function, example, static)

    def make_kernel(
        self, function: Callable[..., Any], *example: Any, axes: tuple[Axes, ...], **static: Any
    ) -> tuple[Kernel, Any]:
        """Like `fuse`, for a GPU: return a kernel, and the pytree of the types that it returns.

        Each of its inputs varies along its own `axes` of a batch.
        """
        return self._compile(compile_kernel, axes, lambda *pair: pair, function, example, static)

    def _compile(
        self,
        compiler: Callable[[ClosedJaxpr, Any], Any],
        option: Any,
        load: Callable[[Any, Any], T],
        function: Callable[..., Any],
        example: Any,
        static: dict[str, Any],
    ) -> T:
        """Return what `load` makes of `compiler(jaxpr, option)` and the types of the outputs.

        That is kept in memory. The compiled code, or a refusal, may also be stored on disk.
        """
        leaves, structure = jax.tree.flatten(example)
        types = list(map(_Type.of, leaves))

        @_pause_garbage_collector()
        def compile_or_refuse() -> tuple[Any, Any] | str:
            trace = jax.make_jaxpr(self._flatten(function, **static), return_shape=True)
            arguments = jax.tree.unflatten(structure, map(_Type.describe, types))
            traced, outputs = trace([*map(_Type.describe, self._types)], *arguments)
            try:
                compiled = compiler(traced, option)
            except Unsupported as error:
                return str(error)
            return compiled, jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), outputs)

        are_weak = tuple(each.is_weak for each in self._types)
        name = compiler, option, function, are_weak, structure, *types, *static, *static.values()
        kept = _find_others(self._key)
        if ("loaded", name) not in kept:
            found = self.remember(name, compile_or_refuse)
            if isinstance(found, str):
                raise Unsupported(found)
            kept["loaded", name] = load(*found)
        return kept["loaded", name]

    def bind(
        self, function: Callable[..., Any], *example: Any, **static: Any
    ) -> Callable[..., Any]:
        """`call`, as a function of arguments like the `example`, which costs less to call."""
        if self._fuses and not checks.is_traced(example):
            with contextlib.suppress(Unsupported):
                fused = self.fuse(function, *example, **static)
                self.compiler = "fused"
                return fused.bind(self.leaves, example)
        return functools.partial(self._call_xla, function, **static)

    def call(self, function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        """`function(*constants, *arguments, **static)`, compiled."""
        return self.bind(function, *arguments, **static)(*arguments)

    def _call_xla(self, function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        with jax.default_device(self._device) if self._device else contextlib.nullcontext():
            self._calls += 1
            if self._calls == _CALLS_BEFORE_TRANSFER:
                self.leaves = jax.device_put(self.leaves)
            return self.jit(function, **static)(self.leaves, *arguments)
