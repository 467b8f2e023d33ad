"""Pictures of a problem in two variables."""

import contextlib
from typing import Any

import numpy as np

from jaxpso._black_box.precondition import Precondition
from jaxpso._black_box.simulator import Simulator
from jaxpso._core import checks
from jaxpso._engine.evaluator import call_functions
from jaxpso._jobs import stepping
from jaxpso._jobs.setup import prepare_functions
from jaxpso._jobs.stepping import State
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.points import read_result
from jaxpso._problem.problem import Problem
from jaxpso._problem.tolerances import Tolerances
from jaxpso._problem.traced import Traced
from jaxpso._problem.values import ValueLayouts, Values
from jaxpso._problem.variables.choice import Choice
from jaxpso._problem.variables.tree import list_named_kinds
from jaxpso._results.result import Result
from jaxpso._solvers.catalogue import AnyAlgorithm
from jaxpso.plots._axes import axes, legend, literal

# More constraints than this are drawn as one, since each takes a while.
_MOST_BOUNDARIES = 40
_SAMPLES_IN_A_MEAN = 256
_GREY = "0.88"
_CONTOUR_LEVELS = 16
# A close view reaches beyond the median point by this factor. It shows at least this share of the
# box on each side of the best point, and at least this far along an integer variable.
_CLOSE_FACTOR, _LEAST_CLOSE_SHARE, _LEAST_CLOSE_INTEGERS = 1.5, 0.01, 2.5


def plane(
    problem: Problem,
    found: State | Result | None = None,
    *,
    resolution: int = 200,
    close: bool = False,
    ax: Any = None,
) -> Any:
    """A problem in two variables: its objective's contours, in colour where it is feasible.

    Each inequality's boundary is a solid line, and each equality a dashed one. Random functions
    are drawn as their means over 256 samples.

    Args:
        problem: the problem. It is evaluated on a grid, so a slow one wants a low `resolution`.
        found: a `State`, whose swarm is drawn, or a `Result`, whose runs' best points are.
        resolution: grid points along each side.
        close: show only the surroundings of the best point, and of the nearer half of the others.
        ax: where to draw.
    """
    checks.instance("problem", problem, Problem, "a jaxpso.Problem")
    functions = prepare_functions(problem)
    checks.instance("found", found, State | Result | None, "a State or a Result")
    box, resolution = Box.of(problem), checks.count("resolution", resolution, 2)
    if box.size != 2 or (box.lower == box.upper).any():
        raise ValueError(f"problem must have two variables that can vary, got {box.size}")
    if box.places.permutations or box.places.simplices:
        raise ValueError("problem must have two separate variables, not a Permutation or a Simplex")
    if close and found is None:
        raise ValueError("close needs found, the State or Result around which to look")
    low, high = _window(box, found, close)
    is_log = box.mask(box.places.logs)
    spacings = (np.geomspace if each else np.linspace for each in is_log)
    x, y = np.meshgrid(*(f(a, b, resolution) for f, a, b in zip(spacings, low, high, strict=True)))
    points = box.snap(np.clip([x.ravel(), y.ravel()], box.lower[:, None], box.upper[:, None]))
    values, constraints = _on_the_grid(functions, box, np.asarray(points))
    tolerances = Tolerances(problem.inequality_tol, problem.equality_tol)
    flat = FlatProblem.of(box, tolerances, constraints)
    objective, inequality, equality = (
        np.ma.masked_invalid(np.asarray(a).reshape(*a.shape[:-1], *x.shape)) for a in values
    )

    ax = axes(ax)
    _draw_objective(ax, x, y, objective)
    beyond = (inequality.T - flat.tolerances.inequality).T
    if len(beyond) > _MOST_BOUNDARIES:
        beyond = [beyond.max(0)]
    _draw_constraints(ax, x, y, beyond, equality)
    names = [literal(name) for name in box.layout.names("x")]
    ax.set(xlabel=names[0], ylabel=names[1], title=literal(problem.name or ""))
    # With a margin, a point on a bound shows whole.
    xlim, ylim = np.transpose([low, high]) + np.outer((high - low) * ~is_log, [-0.04, 0.04])
    ax.set(xlim=xlim, ylim=ylim)
    ax.locator_params(nbins=5)
    ax.set(**{f"{axis}scale": "log" for axis, each in zip("xy", is_log, strict=True) if each})
    for axis, (_, kind) in zip((ax.xaxis, ax.yaxis), list_named_kinds(box.variables), strict=False):
        if isinstance(kind, Choice):
            axis.set_ticks(range(kind._count), [literal(name) for name in kind._labels()])
    if found is not None:
        _marks(ax, box, found)
    return ax


def _on_the_grid(functions: Any, box: Box, points: np.ndarray) -> tuple[Values, ValueLayouts]:
    """The values at points in columns. They are NaN wherever a precondition forbids a call."""
    if isinstance(functions, Traced):
        if functions.is_random:
            functions = functions.averaged(np.zeros(2, np.uint32), _SAMPLES_IN_A_MEAN)
        return call_functions(functions, points), functions.constraints
    if functions.problem.random:
        raise ValueError("problem is a random black box: draw its mean over some fixed generators")
    is_met = np.ones(points.shape[1], bool)
    if functions.calling.precondition:
        is_met = np.array(list(map(Precondition(functions, box).is_met, points.T)))
    if not is_met.any():
        raise ValueError("precondition is met at no point of the grid: raise the resolution")
    with contextlib.closing(Simulator(functions)) as simulator:
        found = np.vstack(simulator.evaluate_at(functions, points[:, is_met]))
    rows = np.full((len(found), len(is_met)), np.nan)
    rows[:, is_met] = found
    return simulator.layouts.split(rows), simulator.layouts


def _window(box: Box, found: State | Result | None, close: bool) -> tuple[np.ndarray, np.ndarray]:
    """The corners of what is shown. An unbounded variable is shown around what was found."""
    shown = box
    if found is not None:
        many, (best,) = map(np.nan_to_num, _coordinates(box, found))
        shown = box.centre_on(best)
    low, high = (np.ravel(shown.points(end)) for end in shown.search_bounds())
    if not close:
        return low, high
    share = np.median((abs(many - best) / (high - low)).max(axis=1))
    share = max(_CLOSE_FACTOR * share, _LEAST_CLOSE_SHARE)
    reach = np.maximum(share * (high - low), _LEAST_CLOSE_INTEGERS * box.integer)
    return np.maximum(low, best - reach), np.minimum(high, best + reach)


def _draw_objective(ax: Any, x: np.ndarray, y: np.ndarray, objective: Any) -> None:
    from matplotlib import colors

    # Equal areas between levels show a flat valley as well as a steep wall.
    finite = objective.compressed()
    levels = np.unique(
        np.quantile(finite, np.linspace(0, 1, _CONTOUR_LEVELS)) if len(finite) else finite
    )
    if len(levels) > 1:
        norm = colors.BoundaryNorm(levels, 200)
        ax.contourf(x, y, objective, levels, cmap="YlGnBu_r", norm=norm, alpha=0.6)
        ax.contour(
            x, y, objective, levels, colors="0.6", linewidths=0.4, linestyles="-", zorder=1.5
        )


def _draw_constraints(ax: Any, x: np.ndarray, y: np.ndarray, beyond: Any, equality: Any) -> None:
    """Each constraint on its own, so that a region thinner than the grid still shows."""
    if broken := [row for row in beyond if (row > 0).any()]:
        ax.fill([], [], color=_GREY, label="infeasible")
    for row in broken:
        ax.contourf(x, y, row, [0, np.inf], colors=_GREY)
    for rows, style, label in (broken, "solid", "boundary"), (equality, "dashed", "equality"):
        if edges := [row for row in rows if (row > 0).any() and (row <= 0).any()]:
            ax.plot([], [], color="k", linewidth=0.9, linestyle=style, label=label)
        for row in edges:
            ax.contour(x, y, row, [0], colors="k", linewidths=0.9, linestyles=style)


def _coordinates(box: Box, found: State | Result) -> tuple[np.ndarray, np.ndarray]:
    """The particles or the runs, and the best point."""
    if isinstance(found, Result):
        return read_result(found, box), read_result(found.best, box)
    return np.asarray(found._columns).T[: _active(found)], read_result(found.result, box)


def _active(state: State) -> int | None:
    """How many of a generation's points are evaluated, if not all."""
    request = state._task.values_requests[0]
    return (
        int(request.count_points(state._run.search)) if state._task.facts.is_generational else None
    )


def _marks(ax: Any, box: Box, found: State | Result) -> tuple[Any, Any]:
    """Draw the particles or the runs, and the best point, and return the two artists."""
    many, best = _coordinates(box, found)
    label = "runs" if isinstance(found, Result) else "particles"
    dots = ax.scatter(
        *many.T, s=18, c="tab:red", edgecolors="w", linewidths=0.5, label=label, zorder=3
    )
    star = ax.scatter(*best.T, s=110, c="gold", marker="*", edgecolors="k", label="best", zorder=4)
    legend(ax, handlelength=1.4)
    return dots, star


def animate(
    problem: Problem,
    algorithm: AnyAlgorithm | None = None,
    *,
    seed: Any = 0,
    generations: int = 60,
    resolution: int = 200,
    ax: Any = None,
) -> Any:
    """A swarm flying over `plane`, as a matplotlib animation: `.save("swarm.gif")` writes it.

    Args:
        problem, resolution, ax: as for `plane`.
        algorithm, seed: as for `minimize`.
        generations: the run's budget, in generations.
    """
    generations = checks.count("generations", generations)
    size = len(_coordinates(Box.of(problem), stepping.init(problem, algorithm, key=seed))[0])
    ax = plane(problem, resolution=resolution, ax=ax)
    states = [stepping.init(problem, algorithm, key=seed, max_evals=generations * size)]
    while not states[-1].done:
        states.append(stepping.step(states[-1]))
    box = Box.of(problem)
    marks, title = _marks(ax, box, states[0]), ax.get_title()

    def draw(state: State) -> None:
        for mark, points in zip(marks, _coordinates(box, state), strict=True):
            mark.set_offsets(points)
        ax.set_title(f"{title}  {int(state.result.evals):,} evaluations".strip())

    from matplotlib.animation import FuncAnimation

    return FuncAnimation(ax.figure, draw, states, interval=120)
