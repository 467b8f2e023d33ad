"""Pictures of many runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpso._core import checks
from jaxpso._results.result import Result
from jaxpso.plots._axes import axes, by_label, literal
from jaxpso.plots._lines import draw_lines, draw_medians

Results = Result | Mapping[str, Result]

_LEAST_RELATIVE_DISTANCE = 1e-12  # Above an optimum, on a logarithmic axis.
_MOST_DECADES_OF_VIOLATION = 100
# Relative distances above the optimum. The first is met by any feasible point.
_TARGETS = np.array([np.inf, *0.1 ** np.arange(7)])
_MOST_LEVEL_LABELS = 4  # More would overlap, and are slanted.
_MOST_DOTS = 500


def _labelled(results: Results) -> dict[str, Result]:
    return by_label("results", results, Result)


def _history(result: Result) -> list[np.ndarray]:
    """Evaluations, objective and violation, with one row for each run."""
    if result.history is None:
        raise ValueError("results has no history: run with history=True")
    return [np.asarray(a, float).reshape(-1, a.shape[-1]) for a in result.history[:3]]


def _above(values: np.ndarray, optimum: float) -> np.ndarray:
    """The distance above the optimum, with a floor, so that a logarithmic axis can show all."""
    return np.maximum(values - optimum, _LEAST_RELATIVE_DISTANCE * max(abs(optimum), 1))


def has_feasible_median(result: Result) -> bool:
    """Whether `convergence` has a line to draw for it."""
    return bool(np.mean(result.feasible) > 0.5)


def convergence(results: Results, *, optimum: float | None = None, ax: Any = None) -> Any:
    """The median best objective against evaluations, in a band from the 10th to the 90th centile.

    An infeasible run counts as worst, so a line starts where most runs are feasible. The
    way there is in `violation`, which is drawn instead if no line would start. It needs a history.

    Args:
        results: a result, or a dict of them.
        optimum: draw the distance above this value, on a logarithmic axis. A smaller one than
            1e-12, relative to an optimum beyond 1, is drawn as that.
        ax: where to draw.
    """
    named, histories = _labelled(results), {}
    if not any(map(has_feasible_median, named.values())):
        return violation(results, ax=ax)
    for label, result in named.items():
        evals, fun, missed = _history(result)
        values = fun if optimum is None else _above(fun, optimum)
        if not has_feasible_median(result):
            label += f" ({np.sum(result.feasible)}/{np.size(result.feasible)} feasible)"
        histories[label] = evals, np.where(missed == 0, values, np.inf)
    draw_medians(ax := axes(ax), histories)
    ax.set(ylabel="best objective" if optimum is None else "best objective above the optimum")
    ax.set(yscale="linear" if optimum is None else "log")
    return ax


def violation(results: Results, *, ax: Any = None) -> Any:
    """The median least violation against evaluations, in a band as for `convergence`.

    The axis is logarithmic, with zero, where a run is feasible, at its foot.

    Args:
        results: a result, or a dict of them. They need a history.
        ax: where to draw.
    """
    histories = {label: _history(result) for label, result in _labelled(results).items()}
    draw_medians(ax := axes(ax), {label: (each[0], each[2]) for label, each in histories.items()})
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    least, most = np.log10([f(drawn[drawn > 0], initial=1) for f in (np.min, np.max)])
    floor = 10 ** np.floor(max(least, most - _MOST_DECADES_OF_VIOLATION))
    ax.set_yscale("symlog", linthresh=floor, linscale=max((most - np.log10(floor)) / 8, 0.5))
    ax.yaxis.get_major_locator().set_params(numticks=7)
    ax.set(ylabel="least violation", ylim=(-0.3 * floor, None))
    return ax


def report(results: Results, name: str, *, ax: Any = None) -> Any:
    """The median of a figure that algorithms report, against evaluations, in a band.

    The band is as for `convergence`. A figure with several entries gets a line for each. The axis
    is logarithmic if the figure is positive and spans decades.

    Args:
        results: a result, or a dict of them, with histories. Those without the figure are left out.
        name: a key of `history.report`, such as `"diversity"`, or of `history.handler`.
        ax: where to draw.
    """
    histories = {}
    names: set[str] = set()
    for label, result in _labelled(results).items():
        evals, history = _history(result)[0], result.history
        assert history is not None
        figures = history.handler | history.report
        names.update(figures)
        if name in figures:
            shape = np.shape(figures[name])[np.ndim(history.evals) :]
            values = np.asarray(figures[name], float).reshape(*evals.shape, *shape)
            for index in np.ndindex(shape):
                entry = f"{label} {list(index)}".strip() if index else label
                histories[entry] = evals, values[(..., *index)]
    if not names:
        raise ValueError("results reports no figures: see Algorithm.report, and swarm.Diversity")
    checks.known("name", name, sorted(names))
    draw_medians(ax := axes(ax), histories)
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    positive = drawn[drawn > 0]
    spans_decades = len(positive) and (drawn >= 0).all() and positive.max() > 100 * positive.min()
    ax.set(ylabel=literal(name), yscale="log" if spans_decades else "linear")
    return ax


def _draw_shares(ax: Any, times: dict[str, np.ndarray], end: float, what: str) -> Any:
    """For each label, the empirical distribution of its evaluations to success, up to `end`."""
    # The axis begins a little before the first success, and spans a factor of 50 at least.
    start = min(np.min(each, initial=end / 50) for each in times.values()) / 1.2
    lines = {}
    for label, evals in times.items():
        x = np.sort(evals[np.isfinite(evals)])
        shares = np.arange(len(x) + 1) / len(evals)
        lines[label] = [start, *x, end], [*shares, shares[-1]]
    draw_lines(ax := axes(ax), lines, steps=True)
    ax.set(ylim=(-0.04, 1.04), ylabel=what)
    return ax


def solved(results: Results, *, target: float | None = None, ax: Any = None) -> Any:
    """The share of runs solved against evaluations.

    Args:
        results: a result, or a dict of them.
        target: a run is solved once it is feasible with an objective at most this, judged from its
            history. Without one, the results' own `milestone` or `target` counts, as `compare`
            sets it.
        ax: where to draw.
    """
    named = _labelled(results)
    times = {label: _evals_to_solve(result, target) for label, result in named.items()}
    end = max(int(np.max(result.evals)) for result in named.values())
    return _draw_shares(ax, times, end, "share of runs solved")


def targets(
    results: Mapping[str, Mapping[str, Result]],
    *,
    optima: Mapping[str, float | None] | None = None,
    ax: Any = None,
) -> Any:
    """Over many problems: the share of problems, runs and targets reached, against evaluations.

    A problem has eight targets: any feasible point, and one that is above its optimum by at most
    1, 0.1, and so on to 1e-6, times the optimum's magnitude or 1, whichever is larger. A problem on
    which no run is feasible is left out, as is one that some algorithm has not run.

    Args:
        results: `study.results`, from `compare(..., history=True)`.
        optima: each problem's, by its label. Where one is missing, the best value found counts.
        ax: where to draw.
    """
    if not isinstance(results, Mapping) or not all(
        isinstance(r, Mapping) for r in results.values()
    ):
        raise TypeError("results must be study.results: for each problem, a dict of results")
    rows = {problem: _labelled(row) for problem, row in results.items()}
    times: dict[str, list[np.ndarray]] = {label: [] for row in rows.values() for label in row}
    count = end = 0
    for problem, row in rows.items():
        found = [result.summary().best for result in row.values() if np.any(result.feasible)]
        if found and len(row) == len(times):
            count += 1
            known = (optima or {}).get(problem)
            optimum = min(found) if known is None else checks.number("optima", known)
            levels = optimum + max(abs(optimum), 1) * _TARGETS
            for label, result in row.items():
                times[label] += [_evals_to_solve(result, level) for level in levels]
                end = max(end, int(np.max(result.evals)))
    if not count:
        raise ValueError("results has no problem that all have run, and on which a run is feasible")
    pooled = {label: np.concatenate(each) for label, each in times.items()}
    return _draw_shares(ax, pooled, end, f"share of runs and targets, on {count} problems")


def _evals_to_solve(result: Result, target: float | None) -> np.ndarray:
    """Each run's evaluations until it was solved; infinite if it never was."""
    if target is not None:
        evals, fun, violation = _history(result)
        return np.where((violation == 0) & (fun <= target), evals, np.inf).min(axis=1)
    if result.settings.get("milestone") is not None:
        return np.where(result.milestone_evals > 0, result.milestone_evals, np.inf).ravel()
    if result.settings.get("target") is not None:
        return np.where(result.reason == "target", result.evals, np.inf).ravel()
    raise ValueError("target is needed: these results were run with no milestone or target")


def spread(results: Results, *, optimum: float | None = None, ax: Any = None) -> Any:
    """The final objectives of the feasible runs, as a box and points for each result.

    Args:
        results: a result, or a dict of them.
        optimum: draw the distance above this value, on a logarithmic axis.
        ax: where to draw.
    """
    named, labels = _labelled(results), []
    ax, roomy = axes(ax), len(named) <= _MOST_LEVEL_LABELS
    for place, (label, result) in enumerate(named.items()):
        values = np.ravel(result.fun).astype(float)[np.ravel(result.feasible)]
        labels.append(f"{label}\n{len(values)}/{np.size(result.fun)}" + " feasible" * roomy)
        values = values if optimum is None else _above(values, optimum)
        ax.boxplot(values, positions=[place], widths=0.6, whis=(0, 100), medianprops={"color": "k"})
        shown = values[:_MOST_DOTS]
        jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(shown))
        ax.scatter(place + jitter, shown, 10, f"C{place}", alpha=0.5, linewidths=0)
    slanted = {} if roomy else {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(labels)), labels, fontsize="small" if roomy else "x-small", **slanted)
    if optimum is not None and any(np.any(result.feasible) for result in named.values()):
        ax.set_yscale("log")
    quantity = "final objective" if optimum is None else "final objective above the optimum"
    ax.set(ylabel=quantity, xlabel="" if roomy else "feasible runs")
    ax.grid(alpha=0.25)
    return ax
