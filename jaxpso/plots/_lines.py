"""Lines against evaluations, styled to be told apart where they coincide, or in greyscale."""

from typing import Any

import numpy as np

from jaxpso.plots._axes import legend

MARKERS = "os^Dv*PX<>"
DASHES = [(), (5, 2), (1, 1.5), (6, 2, 1, 2), (3, 3), (10, 2), (4, 1.5, 1, 1.5, 1, 1.5)]
_MARKERS_ON_A_LINE = 5
QUANTILES = [0.1, 0.5, 0.9]  # Over the runs: a band's lower edge, its line, and its upper edge.


def draw_lines(ax: Any, lines: dict[str, tuple[Any, Any]], steps: bool = False) -> None:
    """Each line with its own colour, dashes and marker. The lines' markers are staggered."""
    drawn = np.concatenate([x for x, _ in lines.values()])
    ends = np.log(np.maximum([drawn.min(), drawn.max()] if len(drawn) else [1, 1], 1))
    slots = np.exp(np.linspace(ends[0], ends[1], _MARKERS_ON_A_LINE * len(lines) + 2)[1:-1])
    # Skip the styles of any lines that the axes have already.
    for place, (label, (x, y)) in enumerate(lines.items(), len(ax.lines)):
        x, y = np.asarray(x, float), np.asarray(y, float)
        colour, marker = f"C{place}", MARKERS[place % len(MARKERS)]
        (line,) = ax.plot(x, y, color=colour, label=label, marker=marker, markevery=[], mfc="w")
        line.set(dashes=DASHES[place % len(DASHES)], drawstyle="steps-post" if steps else "default")
        if len(x):
            # Clipped, so that a line which reaches none of its slots still gets a marker.
            at = np.unique(np.clip(slots[place % len(lines) :: len(lines)], x[0], x[-1]))
            index = x.searchsorted(at, "right") - 1
            at = at if steps else x[index]
            ax.scatter(at, y[index], 30, "w", marker=marker, edgecolors=colour, zorder=3)
    ax.set(xscale="log", xlabel="evaluations")
    ax.grid(alpha=0.25)
    if any(lines):
        legend(ax, handlelength=3.5)


def draw_medians(ax: Any, histories: dict[str, tuple[np.ndarray, np.ndarray]]) -> None:
    """Each history's median over its runs, where that is finite, in a band of the `QUANTILES`."""
    lines = {}
    for place, (label, (evals, values)) in enumerate(histories.items(), len(ax.lines)):
        # Interpolating between infinite values would give NaN.
        low, _, high = np.quantile(values, QUANTILES, axis=0, method="lower")
        middle = np.median(values, axis=0)
        finite, ceiling = np.isfinite(middle), values[np.isfinite(values)].max(initial=-np.inf)
        # A run that stopped early repeats its last count, so the largest is the sample's own.
        x = evals.max(axis=0)[finite]
        lines[label] = x, middle[finite]
        band = low[finite], np.clip(high, middle, ceiling)[finite]
        ax.fill_between(x, *band, color=f"C{place}", alpha=0.12, linewidth=0)
    draw_lines(ax, lines)
