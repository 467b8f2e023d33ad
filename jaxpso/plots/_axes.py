"""Matplotlib, imported only when a picture is asked for."""

from typing import Any

from jaxpso._results.table import printable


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
    escaped = printable(str(text)).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped
