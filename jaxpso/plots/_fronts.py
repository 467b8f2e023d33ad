"""Pictures of fronts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpso._results import indicators
from jaxpso._results.front import Front
from jaxpso.plots._axes import axes, by_label, legend, literal, pyplot
from jaxpso.plots._lines import DASHES, MARKERS, QUANTILES, draw_medians

Fronts = Front | Mapping[str, Front]

_STEPS_OF_A_BAND = 2000
_NOTHING_FEASIBLE = "No feasible point was found"


def _labelled(fronts: Fronts) -> dict[str, Front]:
    named = by_label("fronts", fronts, Front)
    if len({tuple(each._labels) for each in named.values()}) > 1:
        raise ValueError("fronts must all have the same objectives")
    return named


def _runs(front: Front) -> list[np.ndarray]:
    """Each run's kept points, as rows."""
    points, kept = front._objectives, np.asarray(front.kept)
    return [points[run][kept[run]] for run in np.ndindex(kept.shape[:-1])]


def _true_rows(true_front: Any, like: Front) -> np.ndarray:
    if true_front is None:
        return np.zeros((0, len(like._labels)))
    return indicators.order_objectives("true_front", true_front, like._names, len(like._labels))


def _finish(ax: Any, has_points: bool) -> Any:
    if not has_points:
        ax.set_title(_NOTHING_FEASIBLE)
    if ax.get_legend_handles_labels()[0]:
        legend(ax, handlelength=2)
    return ax


def front(fronts: Fronts, *, true_front: Any = None, ax: Any = None) -> Any:
    """A front's points: in a plane, in space, or for more objectives in parallel coordinates.

    Args:
        fronts: a front, or a dict of them. Of several runs, the first is drawn.
        true_front: is drawn in grey, such as a benchmark's `optimum`.
        ax: where to draw. For three objectives it needs `projection="3d"`.
    """
    named = _labelled(fronts)
    first = next(iter(named.values()))
    labels, true = list(map(literal, first._labels)), _true_rows(true_front, first)
    points = {label: _runs(each)[0] for label, each in named.items()}
    if len(labels) == 3 and ax is None:
        ax = pyplot().figure(layout="constrained").add_subplot(projection="3d")
    ax = axes(ax)
    if (ax.name == "3d") != (len(labels) == 3):
        raise ValueError('ax must have projection="3d" for three objectives, and only then')
    (_scatter if len(labels) <= 3 else _parallel)(ax, points, true, labels)
    return _finish(ax, any(map(len, points.values())))


def _scatter(ax: Any, points: dict[str, np.ndarray], true: np.ndarray, labels: list[str]) -> None:
    if len(true):
        ax.scatter(*true.T, s=5, color="0.7", linewidths=0, label="true front")
    for place, (label, rows) in enumerate(points.items()):
        marker = MARKERS[place % len(MARKERS)]
        ax.plot(*rows.T, ls="", marker=marker, ms=4, mfc="none", color=f"C{place}", label=label)
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels, strict=False)))
    ax.grid(alpha=0.25)
    if len(labels) == 3:
        ax.view_init(elev=25, azim=40)
        ax.set_box_aspect(None, zoom=0.88)


def _parallel(ax: Any, points: dict[str, np.ndarray], true: np.ndarray, labels: list[str]) -> None:
    """Parallel coordinates: a line for each point, and an axis of its own for each objective."""
    every, places = np.concatenate([true, *points.values()]), np.arange(len(labels))
    low, high = np.zeros(len(labels)), np.ones(len(labels))
    if len(every):
        low, high = every.min(axis=0), every.max(axis=0)
    colours = ["0.85", *(f"C{place}" for place in range(len(points)))]
    for (label, rows), colour in zip([("true front", true), *points.items()], colours, strict=True):
        if len(rows):
            shares = (rows - low) / np.where(high > low, high - low, 1)
            ax.plot(places, shares.T, color=colour, alpha=0.4, lw=0.8)[0].set_label(label)
    for place in places:
        ax.plot([place, place], [0, 1], color="k", lw=0.8)
        ax.text(place, -0.02, f"{low[place]:.4g}", ha="center", va="top", fontsize="small")
        ax.text(place, 1.02, f"{high[place]:.4g}", ha="center", va="bottom", fontsize="small")
    ax.set_xticks(places, labels)
    ax.set(yticks=[], ylim=(-0.08, 1.08), frame_on=False)


def attainment(fronts: Fronts, *, true_front: Any = None, ax: Any = None) -> Any:
    """The front that half of the runs attain, in a band from a tenth of them to nine tenths.

    A run attains a place if one of its points is at least as good. It is for two objectives.

    Args:
        fronts: the fronts of many runs, or a dict of such.
        true_front, ax: as for `front`.
    """
    named = _labelled(fronts)
    first = next(iter(named.values()))
    if len(first._labels) != 2:
        raise ValueError(
            f"fronts must have two objectives for a band, got {len(first._labels)}: draw"
            " plots.hypervolume instead"
        )
    runs = {label: _runs(each) for label, each in named.items()}
    every = np.concatenate([rows for each in runs.values() for rows in each])
    _scatter(ax := axes(ax), {}, _true_rows(true_front, first), list(map(literal, first._labels)))
    for place, (label, each) in enumerate(runs.items() if len(every) else ()):
        grid = np.linspace(every[:, 0].min(), every[:, 0].max(), _STEPS_OF_A_BAND)
        # Kept points rise in the first objective, and fall in the second.
        attained = [
            np.append(np.inf, rows[:, 1])[rows[:, 0].searchsorted(grid, "right")] for rows in each
        ]
        low, middle, high = np.quantile(attained, QUANTILES, axis=0, method="lower")
        high, colour = np.minimum(high, every[:, 1].max()), f"C{place}"
        ax.fill_between(grid, low, high, np.isfinite(low), color=colour, alpha=0.2, lw=0)
        ax.plot(grid, middle, color=colour, dashes=DASHES[place % len(DASHES)], lw=1.2, label=label)
    return _finish(ax, len(every) > 0)


def hypervolume(fronts: Fronts, reference: Any, *, ax: Any = None) -> Any:
    """The median hypervolume against evaluations, in a band as for `convergence`.

    Args:
        fronts: the fronts of one run or of many, or a dict of such. They need a history.
        reference: as for `jaxpso.pareto.hypervolume`.
        ax: where to draw.
    """
    histories = {}
    for label, each in _labelled(fronts).items():
        if each.history is None:
            raise ValueError("fronts has no history: run with history=True")
        corner = indicators.order_objectives("reference", reference, each._names, len(each._labels))
        samples = (
            np.asarray(each.history.evals, float),
            indicators.hypervolume(each.history.fun, corner),
        )
        evals, volumes = (array.reshape(-1, array.shape[-1]) for array in samples)
        histories[label] = evals, volumes
    draw_medians(ax := axes(ax), histories)
    ax.set(ylabel=f"hypervolume to ({', '.join(f'{each:.3g}' for each in corner)})")
    return ax
