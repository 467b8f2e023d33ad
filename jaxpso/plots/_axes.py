"""Axes, legends and labels. Matplotlib is imported only when a picture is asked for."""

from collections.abc import Mapping
from typing import Any

from jaxpso._core import checks
from jaxpso._core.checks import make_printable


def pyplot() -> Any:
    """`matplotlib.pyplot`, or an error that says how to get it."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install matplotlib") from error
    return pyplot


def axes(ax: Any) -> Any:
    """The given axes, or new ones."""
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def legend(ax: Any, handlelength: float) -> None:
    """A legend beside the axes, where it hides nothing, if a layout engine will make room there."""
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    where = beside if ax.figure.figure.get_layout_engine() else {"framealpha": 0.5}
    ax.legend(handlelength=handlelength, fontsize="small", **where)


def literal(text: Any) -> str:
    """A user's text, which matplotlib will neither typeset as mathematics nor hide in a legend."""
    escaped = make_printable(str(text)).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def by_label(argument: str, given: Any, kind: type) -> dict[str, Any]:
    """A `Result` or a `Front`, or a dict of that `kind`, checked and keyed by its legend's text."""
    named = dict(given) if isinstance(given, Mapping) else {"": given}
    if not named:
        raise ValueError(f"{argument} is empty")
    for each in named.values():
        checks.instance(argument, each, kind, f"a {kind.__name__}, or a dict of them")
        if each._by_instance:
            raise ValueError(
                f"{argument} is of several instances, which are not alike: plot {argument}[i]"
            )
    return {literal(label): each for label, each in named.items()}
