"""The pictures that the command line writes."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxpso import plots
from jaxpso._base import checks, files
from jaxpso._problem.box import Box
from jaxpso._problem.problem import Problem
from jaxpso._results.result import Result
from jaxpso._studies.compare import file_name
from jaxpso.plots._axes import literal, pyplot
from jaxpso.plots._runs import has_feasible_median


def _figure(**options: Any) -> Any:
    """A figure that belongs to no window."""
    pyplot()
    from matplotlib.figure import Figure

    return Figure(layout="constrained", **options)


def check_picture(argument: str, path: str) -> Path:
    """Find out before the work whether a picture can be written there."""
    kinds = _figure().canvas.get_supported_filetypes()
    checks.known(f"{argument} file type", Path(path).suffix[1:].lower(), kinds)
    return files.check_writable(argument, path)


def of_problem(problem: Problem, results: Mapping[str, Result]) -> Any:
    """Every plot that suits these results: those over evaluations on the left, the ends beside."""
    each, box, optimum = list(results.values()), Box.of(problem), problem.optimum
    several = each[0].fun.size > 1
    left: list[Any] = []
    if any(map(has_feasible_median, each)):
        left.append(functools.partial(plots.convergence, results, optimum=optimum))
    if not left or any(r.history and np.median(r.history.violation[..., 0]) > 0 for r in each):
        left.append(functools.partial(plots.violation, results))
    if several and optimum is not None:
        left.append(functools.partial(plots.solved, results))
    right: list[Any] = [functools.partial(plots.spread, results, optimum=optimum)] * several
    # A black box may be too slow to evaluate on a grid.
    if box.size == 2 and (box.lower < box.upper).all() and problem._calling is None:
        name = next(iter(results))
        views = (problem.replace(name=f"{name}: {view}") for view in ("the whole box", "close"))
        right += [
            functools.partial(plots.plane, view, each[0], close=close)
            for view, close in zip(views, (False, True), strict=True)
        ]
    columns = [left, right] if right else [left]
    figure = _figure(figsize=(5.5 * len(columns), 0.8 + 3.1 * max(map(len, columns))))
    for panels, place in zip(columns, figure.add_gridspec(1, len(columns)), strict=True):
        axes = place.subgridspec(len(panels), 1).subplots(sharex=panels is left, squeeze=False)[
            :, 0
        ]
        for draw, ax in zip(panels, axes, strict=True):
            draw(ax=ax)
    for ax in figure.axes[: len(left)]:
        ax.label_outer()
        ax.get_legend().remove()
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=2 * len(columns), handlelength=3.5)
    figure.suptitle(literal(problem.name))
    return figure


def save(figure: Any, path: Path) -> None:
    """Write a figure in the form that the path's suffix names."""
    with files.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def write_study(
    folder: Path,
    suffixes: Sequence[str],
    problems: Mapping[str, Problem],
    results: Mapping[str, Mapping[str, Result]],
) -> None:
    """A picture for each problem, and one for them all."""

    def write(figure: Any, name: str) -> None:
        for suffix in suffixes:
            save(figure, folder / f"{name}.{suffix}")

    for name, row in results.items():
        write(of_problem(problems[name], row), file_name(name))
    if len(results) > 1 and any(
        np.any(r.feasible) for row in results.values() for r in row.values()
    ):
        figure = _figure(figsize=(7, 4.5))
        optima = {name: problem.optimum for name, problem in problems.items()}
        plots.targets(results, optima=optima, ax=figure.subplots())
        write(figure, "all-problems")  # No problem's file is named so.
