"""Running a study."""

import contextlib
import dataclasses
import functools
import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxpso import suites
from jaxpso._core import checks, files
from jaxpso._core.warn import attach_result, protect_result, warn_only_once
from jaxpso._engine.status import Status
from jaxpso._jax import cluster
from jaxpso._jax.dtypes import try_precisions
from jaxpso._jobs.minimize import minimize
from jaxpso._jobs.pareto import POINTS, mark_as_front
from jaxpso._jobs.setup import RunOptions, prepare_functions, read_setup
from jaxpso._problem.objectives import SeveralObjectives, find_names, is_a_front
from jaxpso._problem.problem import Problem
from jaxpso._problem.traced import Traced
from jaxpso._results.indicators import order_objectives
from jaxpso._results.result import Result
from jaxpso._results.runs import Runs
from jaxpso._solvers import catalogue
from jaxpso._solvers.catalogue import AnyAlgorithm
from jaxpso._solvers.fronts import catalogue as fronts
from jaxpso._solvers.fronts.catalogue import FrontAlgorithm
from jaxpso._studies.folder import (
    make_folder,
    name_result,
    read_saved_settings,
    refuse_other_budgets,
    write_result,
    write_tables,
)
from jaxpso._studies.fronts import TITLES, Indicator
from jaxpso._studies.own_files import CHECKPOINTS
from jaxpso._studies.study import Study

T = TypeVar("T")

# A run succeeds within this share of the optimum, or within this distance of an optimum of zero.
_SUCCESS_TOL = 1e-4


def compare(
    algorithms: Mapping[str, AnyAlgorithm | FrontAlgorithm] | Iterable[str] | str,
    problems: Mapping[str, Problem] | Iterable[Problem | str] | Problem | str,
    *,
    runs: int = 25,
    seed: Any = 0,
    max_evals: int | Mapping[str, int] | None = None,
    patience: int | None = None,
    success_tol: float | None = None,
    history: bool = False,
    progress: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    points: int | None = None,
    indicator: Indicator = "hypervolume",
    dtype: Any = None,
) -> Study:
    """Run every algorithm on every problem, with the same seeds.

    Problems with several objectives get fronts, and the algorithms of `jaxpso.pareto`.
    An exception, or Ctrl-C, reaches the caller with the study so far as its attribute `result`.

    >>> study = jaxpso.compare(["psoepc", "pso"], "g06", runs=10, max_evals=5000)
    >>> study.results["g06"]["pso"].summary().runs
    10

    Args:
        algorithms: their names, or a dict from labels to algorithms.
        problems: problems, benchmarks' names or suites' names; or a dict from labels to problems.
        runs, seed, patience, history, progress, dtype: as for `minimize`.
        max_evals: the budget of every run, or a dict that gives each algorithm its own. By default
            all get the same: the protocol's for a problem of CEC 2017, CEC 2020 or MW, and else the
            largest of their default budgets.
        success_tol: a run succeeds with a feasible point this close to the problem's `optimum`. By
            default that is 1e-4 of the optimum's size; in the CEC suites, or at zero, 1e-4 itself.
        out: a directory for the results, the checkpoints and the tables. The same call then skips
            what it has finished, and resumes what it has not.
        points, indicator: for several objectives, the size of a front, by default 100; and whether
            fronts are compared by `"hypervolume"` or by `"igd"`.
    """
    checks.known("indicator", indicator, TITLES)
    given, named_problems = read_algorithms(algorithms), read_problems(problems)
    options = {"seed": seed, "patience": patience, "history": history, "progress": progress}
    options["dtype"] = dtype

    def run(points: int | None) -> Study:
        return run_study(
            given, named_problems, points, runs, max_evals, success_tol, out, indicator, options
        )

    study = make_for_either_kind(run, points, given.values(), named_problems.values())
    if out is not None and cluster.is_first():
        with protect_result(lambda: study):
            write_tables(study._tables(), files.as_path("out", out))
    return study


def make_for_either_kind(
    job: Callable[[int | None], T],
    points: int | None,
    algorithms: Iterable[Any],
    problems: Iterable[Problem],
) -> T:
    """Return the result of `job`, which takes the size of a front, or `None` for one objective.

    Unless the other arguments show that there are several objectives, it is tried for one, and run
    again if it finds several. Traced functions show that before any work, and a black box at its
    first call.
    """
    has_front_algorithm = any(map(fronts.is_for_fronts_only, algorithms))
    has_front_as_optimum = any(is_a_front(each.optimum) for each in problems)
    if points is None and not (has_front_algorithm or has_front_as_optimum):
        with contextlib.suppress(SeveralObjectives):
            return job(None)
    return job(POINTS if points is None else points)


def choose_algorithm(points: int | None, name: str, **settings: Any) -> Any:
    """Return the algorithm with this name: for one objective if `points` is `None`, else
    for a front.
    """
    return (catalogue if points is None else fronts).make_by_name(name, **settings)


def run_study(
    algorithms: Mapping[str, Any],
    problems: Mapping[str, Problem],
    points: int | None,
    runs: int,
    max_evals: int | Mapping[str, int] | None,
    success_tol: float | None,
    out: Any,
    indicator: Indicator,
    options: dict[str, Any],
) -> Study:
    """`compare` without its tables. An algorithm may be a name. `options` go to `minimize`."""
    algorithms = {
        label: choose_algorithm(points, each) if isinstance(each, str) else each
        for label, each in algorithms.items()
    }
    if points is not None:
        problems = {label: mark_as_front(problem, points) for label, problem in problems.items()}
    runs = checks.count("runs", runs)
    success_tol = None if success_tol is None else checks.number("success_tol", success_tol, 0)
    asked = _read_budgets(max_evals, algorithms)
    budgets = {
        name: _check_budgets(problem, algorithms, asked, options)
        for name, problem in problems.items()
    }
    folder = None
    if out is not None:
        folder = cluster.on_first(lambda: make_folder(out, problems, algorithms))
        cluster.on_first(functools.partial(refuse_other_budgets, folder, budgets))
    results: dict[str, dict[str, Result]] = {}

    def study(complete: bool) -> Study:
        return Study(results, complete, indicator, {n: p.optimum for n, p in problems.items()})

    def run_pair(problem_name: str, algorithm_name: str) -> None:
        problem, name = problems[problem_name], name_result(problem_name, algorithm_name)
        checkpoint = folder / CHECKPOINTS / name if folder else None
        try:
            result = minimize(
                problem.replace(name=problem_name),
                algorithms[algorithm_name],
                runs=runs,
                max_evals=budgets[problem_name][algorithm_name],
                milestone=choose_milestone(problem, checkpoint, success_tol),
                checkpoint=checkpoint,
                **options,
            )
        except BaseException as error:
            if isinstance(error, SeveralObjectives) and results:
                message = f"problems: {problem_name!r} has several objectives, and others one"
                raise ValueError(message) from error
            if isinstance(cut_short := getattr(error, "result", None), Runs):
                results.setdefault(problem_name, {})[algorithm_name] = _make_interrupted_study(
                    cut_short
                )
            raise
        results.setdefault(problem_name, {})[algorithm_name] = result
        if folder and cluster.is_first():
            write_result(result, folder, name)

    with warn_only_once(), attach_result(lambda: study(complete=False)):
        for pair in itertools.product(problems, algorithms):
            run_pair(*pair)
    return study(complete=True)


def _make_interrupted_study(result: Any) -> Any:
    """Give the result of a pair that an exception has ended, marked so that no table counts it."""
    return dataclasses.replace(result, status=np.full_like(result.status, Status.INTERRUPTED))


def _read_budgets(max_evals: Any, algorithms: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(max_evals, Mapping):
        return dict.fromkeys(algorithms, max_evals)
    given = {str(label): budget for label, budget in max_evals.items()}
    if given.keys() != algorithms.keys():
        raise ValueError(
            f"max_evals must give a budget to each of {', '.join(algorithms)}; got {max_evals}"
        )
    return {label: checks.count(f"max_evals of {label}", given[label]) for label in algorithms}


def _check_budgets(
    problem: Problem, algorithms: Mapping[str, Any], asked: dict[str, Any], options: dict[str, Any]
) -> dict[str, int]:
    """Return each algorithm's budget. Any mistake is refused now; `minimize` gives the warnings."""

    def budgets() -> dict[str, int]:
        functions = prepare_functions(problem)
        if problem._front_size and problem.optimum is not None:
            if not is_a_front(problem.optimum):
                raise ValueError("optimum must be a front, with a row for each point, or None")
            if isinstance(functions, Traced) and (layout := functions.constraints.objective):
                order_objectives("optimum", problem.optimum, find_names(layout), layout.size)
        found = {}
        for name, algorithm in algorithms.items():
            budget, history = choose_problem_budget(problem, asked[name]), options["history"]
            setup = read_setup(
                problem,
                functions,
                algorithm,
                RunOptions(budget, options["patience"], history=history),
            )
            with warnings.catch_warnings(action="ignore"):
                setup.make_task(functions.constraints if isinstance(functions, Traced) else None)
            found[name] = setup.limits.max_evals
        return found

    _, own = try_precisions(options["dtype"], budgets)
    return dict.fromkeys(own, max(own.values())) if None in asked.values() else own


def choose_problem_budget(problem: Problem, max_evals: int | None) -> int | None:
    """Return the budget that was asked for, or else a benchmark's own."""
    return problem._budget if max_evals is None else max_evals


def choose_milestone(
    problem: Problem, checkpoint: Path | None, success_tol: float | None = None
) -> float | None:
    """Return the objective at which a run counts as a success, if the optimum is known."""
    optimum = problem.optimum
    if optimum is None or problem._front_size or is_a_front(optimum):
        return None
    if success_tol is not None:
        return optimum + success_tol
    # Up to format 3 the tolerance was absolute, and a checkpoint goes on with its own.
    saved = cluster.on_first(lambda: read_saved_settings(checkpoint)).get("milestone")
    if saved == optimum + _SUCCESS_TOL:
        return saved
    return optimum + (problem._success_tol or _SUCCESS_TOL * (abs(optimum) or 1))


def read_algorithms(algorithms: Any) -> dict[str, Any]:
    """Return the algorithms that `compare` is given, or their names, by their labels."""
    return _label_items("algorithms", algorithms, _expand_names)


def read_problems(problems: Any, **instance: Any) -> dict[str, Problem]:
    """Return the problems that `compare` is given, by their labels.

    `instance` is for CEC 2017's.
    """
    return _label_items("problems", problems, functools.partial(_list_problems, instance=instance))


def _label_items(
    argument: str, given: Any, expand: Callable[[Any], list[tuple[str, Any]]]
) -> dict[str, Any]:
    """Return a dict, one item or several, by label. `expand` gives an item's labels and values."""
    if isinstance(given, Mapping):
        pairs = [(str(label), item) for label, item in given.items()]
    else:
        items = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        pairs = [pair for item in items for pair in expand(item)]
    labels = [label for label, _ in pairs]
    if not labels:
        raise ValueError(f"{argument} is empty")
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"{argument} has {twice[0]!r} twice: give each a name of its own")
    return dict(pairs)


def _expand_names(item: Any) -> list[tuple[str, str]]:
    if not isinstance(item, str):
        raise TypeError("algorithms must be names, or a dict such as {'mine': jaxpso.pso(size=20)}")
    return [(item, item)]


def _list_problems(item: Any, instance: dict[str, Any]) -> list[tuple[str, Problem]]:
    if isinstance(item, str):
        checks.known("problem", item.lower(), [*suites._EVERY_SUITE, *suites._EVERY_NAME])
        names = (
            suites.names(item.lower()) if item.lower() in suites._EVERY_SUITE else [item.lower()]
        )
        found = [suites.get(name, **instance) for name in names]
        return [(str(problem.name), problem) for problem in found]
    checks.instance("problems", item, Problem, "jaxpso.Problem objects or benchmarks' names")
    return [(item.name or "problem", item)]
