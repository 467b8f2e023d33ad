"""The pictures that the command line writes."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxpso import plots
from jaxpso._core import checks, files
from jaxpso._problem.box import Box
from jaxpso._problem.problem import Problem
from jaxpso._results.front import Front
from jaxpso._results.result import Result
from jaxpso._studies.folder import make_file_stem
from jaxpso._studies.fronts import choose_reference_point, find_best_known
from jaxpso._studies.own_files import OwnFiles, choose_names
from jaxpso.plots._axes import literal, pyplot
from jaxpso.plots._runs import has_feasible_median

_OF_ALL_PROBLEMS = "all-problems"
_SOFTWARE = "jaxpso"


def _make_figure(**options: Any) -> Any:
    """Return a figure that belongs to no window."""
    pyplot()
    from matplotlib.figure import Figure

    return Figure(layout="constrained", **options)


def check_picture(argument: str, path: str) -> Path:
    """Find out before the work whether a picture can be written there."""
    kinds = _make_figure().canvas.get_supported_filetypes()
    checks.known(f"{argument} file type", Path(path).suffix[1:].lower(), kinds)
    return files.check_writable(argument, path)


def choose_path() -> Path:
    """`plot.png`, unless a file of the user's has that name; then `plot.2.png`, and so on."""
    paths = map(Path, choose_names("plot.png"))
    return next(path for path in paths if not path.exists() or _is_ours(path))


def _is_ours(path: Path) -> bool:
    return path.is_file() and f"Software\0{_SOFTWARE}".encode() in path.read_bytes()


def of_problem(problem: Problem, results: Mapping[str, Any]) -> Any:
    """Give every plot that suits these results: progress on the left, final points on the right."""
    if isinstance(next(iter(results.values())), Front):
        return _of_fronts(problem, results)
    left, right = _draw_progress(problem, results), _draw_final_points(problem, results)
    columns = [left, right] if right else [left]
    figure = _make_figure(figsize=(5.5 * len(columns), 0.8 + 3.1 * max(map(len, columns))))
    for panels, place in zip(columns, figure.add_gridspec(1, len(columns)), strict=True):
        axes = place.subgridspec(len(panels), 1).subplots(sharex=panels is left, squeeze=False)
        for draw, ax in zip(panels, axes.flat, strict=True):
            draw(ax=ax)
    for ax in figure.axes[: len(left)]:
        ax.label_outer()
        ax.get_legend().remove()
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=2 * len(columns), handlelength=3.5)
    figure.suptitle(literal(problem.name))
    return figure


def _draw_progress(problem: Problem, results: Mapping[str, Result]) -> list[Any]:
    """Plots against evaluations, each as a function of `ax`."""
    each = list(results.values())
    panels: list[Any] = []
    if any(map(has_feasible_median, each)):
        panels.append(functools.partial(plots.convergence, results, optimum=problem.optimum))
    starts_infeasible = any(r.history and np.median(r.history.violation[..., 0]) > 0 for r in each)
    if starts_infeasible or not panels:
        panels.append(functools.partial(plots.violation, results))
    if each[0].fun.size > 1 and problem.optimum is not None:
        panels.append(functools.partial(plots.solved, results))
    return panels


def _draw_final_points(problem: Problem, results: Mapping[str, Result]) -> list[Any]:
    """Plots of where the runs ended, each as a function of `ax`."""
    (name, first), box = next(iter(results.items())), Box.of(problem)
    panels: list[Any] = []
    if first.fun.size > 1:
        panels.append(functools.partial(plots.spread, results, optimum=problem.optimum))
    is_a_plane = box.size == 2 and (box.lower < box.upper).all()
    is_black_box = problem._calling is not None  # It may be too slow to evaluate on a grid.
    if is_a_plane and not is_black_box:
        for view, close in ("the whole box", False), ("close", True):
            titled = problem.replace(name=f"{name}: {view}")
            panels.append(functools.partial(plots.plane, titled, first, close=close))
    return panels


def _of_fronts(problem: Problem, fronts: Mapping[str, Front]) -> Any:
    """Give a first run's front, and for two objectives the band of many runs and their progress."""
    first, known = next(iter(fronts.values())), {"true_front": problem.optimum}
    panels: list[Any] = [functools.partial(plots.front, fronts, **known)]
    if len(first._labels) == 2:
        if first.evals.size > 1:
            panels.append(functools.partial(plots.attainment, fronts, **known))
        reference = choose_reference_point(find_best_known(fronts, problem.optimum))
        panels.append(functools.partial(plots.hypervolume, fronts, reference))
    figure = _make_figure(figsize=(1.5 + 4.5 * len(panels), 4.8))
    for place, draw in enumerate(panels, 1):
        projection = "3d" if len(first._labels) == 3 else None
        ax = draw(ax=figure.add_subplot(1, len(panels), place, projection=projection))
        if legend := ax.get_legend():
            legend.remove()
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.suptitle(literal(problem.name))
    return figure


def save(figure: Any, path: Path) -> None:
    """Write a figure in the form that the path's suffix names."""
    kind = path.suffix[1:].lower()
    signature = {"metadata": {"Software": _SOFTWARE}} if kind == "png" else {}
    with files.replace_atomically(path) as file:
        figure.savefig(file, format=kind, dpi=110, **signature)


def write_study(
    folder: Path,
    suffixes: Sequence[str],
    problems: Mapping[str, Problem],
    results: Mapping[str, Mapping[str, Result]],
) -> None:
    """A picture for each problem, and one for them all."""

    def write(figure: Any, name: str) -> None:
        for suffix in suffixes:
            with OwnFiles(folder).write(f"{name}.{suffix}") as path:
                save(figure, path)

    for name, row in results.items():
        # A problem may have the name of the picture of them all.
        stem = f"{name}+" if name == _OF_ALL_PROBLEMS else make_file_stem(name)
        write(of_problem(problems[name], row), stem)
    each = [result for row in results.values() for result in row.values()]
    if len(results) > 1 and any(isinstance(r, Result) and np.any(r.feasible) for r in each):
        figure = _make_figure(figsize=(7, 4.5))
        optima = {name: problem.optimum for name, problem in problems.items()}
        plots.targets(results, optima=optima, ax=figure.subplots())
        write(figure, _OF_ALL_PROBLEMS)
