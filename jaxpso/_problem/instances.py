"""One problem for each of many data sets."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._core import checks
from jaxpso._core.key_order import KeyOrder
from jaxpso._core.layout import Layout, choose_array_module, is_array
from jaxpso._core.part import Part
from jaxpso._problem.args import as_python
from jaxpso._problem.bounds import as_arrays
from jaxpso._problem.problem import Problem
from jaxpso._problem.values import unmask


class Instances(Part):
    """Many data sets, for `minimize(..., instances=...)`, each with its own bounds or start.

    Each argument has a leading axis over the instances. What is left out is shared.

    >>> problem = jaxpso.Problem(lambda x: x**2, -5, 5)
    >>> floors = jaxpso.Instances(lower=np.array([1.0, 2.0, -3.0]))
    >>> jaxpso.minimize(problem, instances=floors, max_evals=200).x.round(6).tolist()
    [1.0, 2.0, 0.0]

    Args:
        args: like the problem's, with `None` for any leaf that they share.
        lower, upper: like its bounds. One number for an instance stands for a whole array.
        x0: one starting point for each.
    """

    _: dataclasses.KW_ONLY
    args: Any = None
    lower: Any = None
    upper: Any = None
    x0: Any = None


class InstanceData(NamedTuple):
    """The instances' data.

    Attributes:
        size: how many there are.
        varied: the leaves that differ between them, by their places among the leaves of `args`.
        lower, upper, x0: as in `Instances`, checked.
    """

    size: int
    varied: dict[int, Any]
    lower: Any = None
    upper: Any = None
    x0: Any = None

    def pick_first_start(self, shared: Any) -> Any:
        """Return the `x0` of the first instance, given that of `minimize`."""
        if self.x0 is None:
            return shared
        if shared is not None:
            raise ValueError("x0 is given twice: to minimize, and in instances")
        return jax.tree.map(lambda leaf: leaf[0], self.x0)

    def rows(self, which: Any) -> dict[int, Any]:
        """Return the data of one instance, or of several."""
        return {place: leaf[which] for place, leaf in self.varied.items()}

    def index_runs(self, runs: int) -> np.ndarray:
        """Return the instance of each run.

        `runs` is their total, and they are grouped by instance.
        """
        return np.arange(runs) // (runs // self.size)


def read_instances(problem: Problem, tree: Any) -> tuple[Problem, InstanceData | None]:
    """Return the first instance's problem, and every instance's data.

    With no `tree` there is no data.
    """
    checks.instance("problem", problem, Problem, "a jaxpso.Problem")
    if tree is None:
        return problem, None
    given = tree if isinstance(tree, Instances) else Instances(args=tree)
    own = {
        name: _read_per_instance(problem, name, getattr(given, name))
        for name in ("lower", "upper", "x0")
        if getattr(given, name) is not None
    }
    lengths = {
        f"instances.{name}{jax.tree_util.keystr(path)}": len(leaf)
        for name, arrays in own.items()
        for path, leaf in jax.tree.leaves_with_path(arrays)
    }
    varied: dict[int, Any] = {}
    if given.args is not None:
        problem, varied, lengths_of_args = _read_args(problem, given.args)
        lengths |= lengths_of_args
    if len(set(lengths.values())) != 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"instances must have leaves of one length, but {found or 'it has none'}")
    if bounds := {name: own[name] for name in ("lower", "upper") if name in own}:
        first = jax.tree.map(lambda leaf: leaf[0], bounds)
        problem = problem.replace(**{k: problem._x_order.restore(first[k]) for k in first})
    return problem, InstanceData(max(lengths.values()), varied, **own)


def _read_per_instance(problem: Problem, name: str, tree: Any) -> Any:
    """Return the instances' bounds on one side, or their starts, as arrays."""
    argument = f"instances.{name}"
    if problem.variables is None:
        tree = as_arrays(argument, tree)
    elif name == "x0":
        tree = jax.tree.map(np.asarray, tree, is_leaf=is_array)
    else:
        raise ValueError(f"{argument} cannot be given beside variables, which hold the bounds")
    if not all(np.ndim(leaf) and len(leaf) for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"{argument} must have a leading axis over one instance or more")
    if name == "x0" or Layout.of(problem.lower) == Layout.of(0.0):
        return tree

    def spread(leaf: Any, own: Any) -> Any:
        if leaf.shape[1:] not in ((), own.shape):
            raise ValueError
        rows = leaf if leaf.shape[1:] else leaf.reshape(-1, *[1] * own.ndim)
        return choose_array_module(leaf).broadcast_to(rows, (len(leaf), *own.shape))

    try:
        return jax.tree.map(spread, tree, problem.lower)
    except ValueError:
        raise ValueError(
            f"{argument} must be shaped like x, which has {Layout.of(problem.lower)}, with one more"
            f" leading axis; got {Layout.of(tree)}"
        ) from None


def _read_args(problem: Problem, tree: Any) -> tuple[Problem, dict[int, Any], dict[str, int]]:
    """Return the problem with the first instance's `args`, the leaves that vary, and all
    their lengths.
    """
    structure: Any
    named, structure = jax.tree.flatten_with_path(tree if problem.args is None else problem.args)
    try:
        given = structure.flatten_up_to(tree)
    except (TypeError, ValueError):
        raise ValueError(
            f"instances must have the structure of args, {Layout.of(problem.args)}, with one more"
            f" leading axis, or None for a leaf that they share; got {jax.tree.structure(tree)}"
        ) from None
    leaves, varied, lengths = [leaf for _, leaf in named], {}, {}
    for place, ((path, own), leaf) in enumerate(zip(named, given, strict=True)):
        name = f"instances{jax.tree_util.keystr(path)}"
        if callable(leaf) and leaf != own:
            raise ValueError(f"{name} is not the function in args, which all instances must share")
        if leaf is None or callable(leaf) or (isinstance(leaf, str) and leaf == own):
            continue
        stays_in_jax = checks.is_traced(leaf) or checks.is_key(leaf)
        try:
            array = leaf if stays_in_jax else np.asarray(unmask(leaf))
        except ValueError:
            raise ValueError(f"{name} is ragged: its rows differ in length") from None
        expected = array.shape[1:] if problem.args is None else np.shape(own)
        if not array.ndim or not len(array) or array.shape[1:] != expected:
            raise ValueError(
                f"{name} must have a leading axis over one instance or more, and then the shape"
                f" that it has in args, {expected}; got {array.shape}. Give None for a leaf that"
                " the instances share"
            )
        leaves[place], lengths[name] = as_python(array[0], like_numpy=True), len(array)
        # A first stride of zero, from `numpy.broadcast_to`, means that all instances share the row.
        if getattr(array, "strides", (1,))[0]:
            varied[place] = array
    order = KeyOrder.of(tree) if problem.args is None else problem._args_order
    return problem._with(args=structure.unflatten(leaves), _args_order=order), varied, lengths


def insert_data(problem: Problem, data: dict[int, Any]) -> Problem:
    """Return the problem of one instance, as Python is to call it."""
    leaves, structure = jax.tree.flatten(problem.args)
    for place, leaf in data.items():
        leaves[place] = as_python(leaf, like_numpy=True)
    return problem._with(args=jax.tree.unflatten(structure, leaves))


def recall_instances(
    problem: Problem, result: Any, tree: Any
) -> tuple[Problem, InstanceData | None]:
    """`read_instances` for a result: the instances that it remembers, unless `tree` is given."""
    tree = next(iter(result._instances), None) if tree is None else tree
    if tree is None and result._by_instance:
        raise ValueError("result is of several instances: pass their data again, as instances=")
    problem, instances = read_instances(problem, tree)
    if instances and np.shape(result.fun)[:1] != (instances.size,):
        raise ValueError(
            f"instances has {instances.size}, but result has the shape {np.shape(result.fun)}"
        )
    return problem, instances


def find_data_of_runs(instances: InstanceData | None, runs: int) -> dict[int, Any]:
    """Return the data of each run. `runs` is their total, and they are grouped by instance."""
    return instances.rows(instances.index_runs(runs)) if instances else {}
