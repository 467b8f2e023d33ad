"""Runs as fused code: one program for a run, which is launched for each member of a batch."""

import contextlib
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import numpy as np

from jaxpso._core.layout import precision
from jaxpso._engine.evaluator import Inline, Link, Linked, estimate_point_work, has_derivatives
from jaxpso._engine.plan import should_fuse_functions, should_fuse_search
from jaxpso._engine.run import make_cache
from jaxpso._engine.task import Task
from jaxpso._fused.custom_call import call_from_xla
from jaxpso._fused.gpu.packing import find_axes
from jaxpso._fused.nodes import Unsupported
from jaxpso._fused.program import Callee, Launch
from jaxpso._fused.python_function import PythonFunction
from jaxpso._fused.translate import describe_array
from jaxpso._jax.cache import Cache, as_words
from jaxpso._problem.traced import Traced

Drive = Callable[..., Any]
"""`drive(task, evaluator, *arguments)` is what is done for one run."""


class FusedRuns:
    """A function of one run, compiled. Making one raises `Unsupported` if XLA is to run it all.

    Args:
        drive: that function, which is defined at the top of a module.
        task, functions, example: like those of one run. Only their types count.
        may_call_xla: whether XLA may evaluate functions that cannot be fused, by way of Python.
        varied: the places of the leaves of `args` that differ between runs.

    Attributes:
        scratch_bytes: the memory that each thread needs.
        uses_xla: whether it has XLA evaluate the functions.
    """

    def __init__(
        self,
        drive: Drive,
        task: Task,
        functions: Traced,
        example: tuple[Any, ...],
        may_call_xla: bool = False,
        varied: Collection[int] = (),
    ) -> None:
        if not should_fuse_search(task):
            raise Unsupported("a search on large arrays")
        self._callees: list[Callee] = []
        # A swarm compiles in a moment, and gains from sharing its loops with the functions. It also
        # costs so little that XLA may as well run it, if XLA must run those.
        self._is_linked = not (task.facts.is_light or task.facts.is_matrix_free)
        if not self._is_linked:
            _refuse_if_large(functions)
            self._fused = Cache(task, functions).fuse(_drive_inline, *example, drive=drive)
        else:
            if not may_call_xla:  # A refusal should come before the wait for the solver to compile.
                column = jax.ShapeDtypeStruct((task.problem.box.size, 1), precision())
                _fuse_link(Link("values", (column, None, None)), functions)
            task, self._work = _anonymise(task), precision().type(estimate_point_work(functions))
            self._fused = make_cache(task).fuse(
                _drive_linked,
                self._work,
                *example,
                drive=drive,
                is_exact=has_derivatives(task, functions),
                is_eager=_is_dear_to_repeat(functions),
            )
            links = self._fused.program.compiled.links
            self._callees = [
                _compile_link(each, functions, varied)
                if may_call_xla
                else _fuse_link(each, functions)
                for each in links
            ]
        self._shared = [describe_array(jax.typeof(leaf)) for leaf in jax.tree.leaves(functions)]
        self.uses_xla = any(isinstance(each, PythonFunction) for each in self._callees)
        of_callees = max((each.scratch_bytes for each in self._callees), default=0)
        self.scratch_bytes = self._fused.program.scratch_bytes + of_callees

    def _prepare(
        self, batch: tuple[int, ...], threads: int, task: Task, functions: Traced, *arguments: Any
    ) -> tuple[Launch, list[Any]]:
        tree: Any = task, functions, arguments
        if self._is_linked:
            tree = _anonymise(task), self._work, arguments, functions
        arrays, shared = as_words(jax.tree.leaves(tree)), self._shared * self._is_linked
        shapes = list(map(np.shape, arrays))
        return Launch(self._fused.program, batch, shapes, self._callees, shared, threads), arrays

    def call(self, batch: tuple[int, ...], task: Task, functions: Traced, *arguments: Any) -> Any:
        """Return the results for a batch, in NumPy, computed by this thread.

        Each array has all of the batch's axes, perhaps with a length of one, or else none of them.
        """
        launch, arrays = self._prepare(batch, 1, task, functions, *arguments)
        return self._fused.rebuild(launch(arrays))

    def trace(
        self, batch: tuple[int, ...], threads: int, task: Task, functions: Traced, *arguments: Any
    ) -> Any:
        """Return the same, on several threads, inside a program that XLA compiles."""
        launch, arrays = self._prepare(batch, threads, task, functions, *arguments)
        return self._fused.rebuild(call_from_xla(launch, arrays))


def launch_on_gpu(drive: Drive, batch: tuple[int, ...], one: Any, *arguments: Any) -> Any:
    """Trace one kernel that makes a batch of runs, and return their results.

    The functions are compiled into it. It raises `Unsupported` if some rule is lacking.

    Args:
        drive: as for `FusedRuns`.
        batch: its shape.
        one: like the `arguments` of one run. Only their types count.
        arguments: the task, the functions, and the drive's others, as for `FusedRuns.call`.
    """
    pairs = zip(jax.tree.leaves(arguments), jax.tree.leaves(one), strict=True)
    axes = tuple(find_axes(np.shape(array), np.shape(own)) for array, own in pairs)
    kernel, outputs = Cache(*one[:2]).make_kernel(_drive_inline, *one[2:], axes=axes, drive=drive)
    arrays = kernel.launch(batch, as_words(jax.tree.leaves(arguments)))
    return jax.tree.unflatten(jax.tree.structure(outputs), arrays)


def _refuse_if_large(functions: Traced) -> None:
    if not should_fuse_functions(functions):
        raise Unsupported("functions of large arrays")


def _is_dear_to_repeat(functions: Traced) -> bool:
    """Whether a second call would repeat a side effect, a simulation, or work on large arrays."""
    costs = functions.costs
    return costs.has_effects or costs.needs_a_callback or not should_fuse_functions(functions)


def _anonymise(task: Task) -> Task:
    """Return the task without the names of its problem, so that others of its size share
    its programs.
    """
    return task.replace(problem=task.problem.drop_names())


def _drive_inline(task: Task, functions: Traced, *arguments: Any, drive: Drive) -> Any:
    return drive(task, Inline(task, functions), *arguments)


def _drive_linked(
    task: Task, work: Any, *arguments: Any, drive: Drive, is_exact: bool, is_eager: bool
) -> Any:
    return drive(task, Linked(task.problem.constraints, is_exact, work, is_eager), *arguments)


def _fuse_link(link: Link, functions: Traced) -> Callee:
    """Compile a link's function as fused code. It may raise `Unsupported`."""
    _refuse_if_large(functions)
    return Cache(functions).fuse(link.function, *link.inputs, shares=True).program


def _compile_link(link: Link, functions: Traced, varied: Collection[int]) -> Callee:
    """Compile a link's function: as fused code if it can be, and otherwise by XLA."""
    with contextlib.suppress(Unsupported):
        return _fuse_link(link, functions)
    marks = functions.replace(args={place: place in varied for place in functions.args})
    places = [at for at, leaf in enumerate(jax.tree.leaves(marks)) if leaf is True]
    return _call_xla(Cache(functions), link, places)


def _call_xla(cache: Cache, link: Link, varied: Sequence[int]) -> PythonFunction:
    """Return a link's function under XLA. The leaves at the `varied` places are each run's own."""
    leaves = jax.device_put(cache.leaves)
    inputs, structure = jax.tree.flatten(link.inputs)
    lowered = cache.jit(link.function).lower(leaves, *link.inputs)
    compiled = lowered.compile()

    def call(own: dict[int, np.ndarray], *arrays: np.ndarray) -> list[Any]:
        mixed = [own.get(place, leaf) for place, leaf in enumerate(leaves)] if own else leaves
        return jax.tree.leaves(compiled(mixed, *jax.tree.unflatten(structure, arrays)))

    outputs = jax.tree.leaves(lowered.out_info)
    shared = {place: describe_array(leaves[place]) for place in varied}
    return PythonFunction(
        call, [*map(describe_array, inputs)], [*map(describe_array, outputs)], shared
    )
