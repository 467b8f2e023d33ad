"""What the commands print: tables for a person, or one JSON object."""

import argparse
import dataclasses
import json
import math
from typing import Any

import jax
import numpy as np

from jaxpso._core.checks import make_printable
from jaxpso._core.layout import format_path
from jaxpso._problem.values import Values
from jaxpso._results.front import Front
from jaxpso._results.table import Table


def _make_plain(value: Any) -> Any:
    """Return a value as JSON has it: what is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {str(key): _make_plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return [_make_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return {format_path(path): _make_plain(leaf) for path, leaf in jax.tree.leaves_with_path(value)}


def _list_records(table: Table) -> list[dict[str, Any]]:
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


def of_run(options: argparse.Namespace, problem: Any, result: Any) -> str:
    """Return what `run` prints."""
    if isinstance(result, Front):
        return _of_front(options, problem, result)
    best, summary = result.best, result.summary()
    reasons = dict(zip(*np.unique(result.reason, return_counts=True), strict=True))
    if options.json:
        fields = "x", "fun", "violation", "feasible", "evals", "inequality", "equality", "reason"
        report = {name: getattr(best, name) for name in fields}
        report |= {"x": best._x_with_names}
        if best.standard_error is not None:
            report |= {"standard_error": Values(*best.standard_error[:])._asdict()}
        if best.aux is not None:
            report |= {"aux": best.aux}
        report |= {"problem": problem.name, "algorithm": options.algorithm, "seed": options.seed}
        report |= {"optimum": problem.optimum, "reasons": reasons}
        return json.dumps(_make_plain(report | {"summary": dataclasses.asdict(summary)}))
    heading = f"{make_printable(problem.name)} by {options.algorithm}"
    if problem.optimum is not None:
        heading += f" (best known: {problem.optimum:.10g})"
    parts = [summary.warning, heading]
    if options.runs:
        table = summary.table()
        rows: list[Any] = [
            *table.rows,
            *([f"stopped by {reason}", int(n)] for reason, n in reasons.items()),
        ]
        if problem.optimum is not None:
            successes = int(np.count_nonzero(result.milestone_evals))
            gap = result.settings["milestone"] - problem.optimum
            within = "1e-4" if math.isclose(gap, 1e-4, rel_tol=0.01) else "0.01%"
            rows.insert(
                2, [f"within {within} of best known", successes]
            )  # Below the feasible runs.
        parts += [str(Table(table.columns, rows)), "The best run"]
    parts.append(str(dataclasses.replace(best._table(), title="")))
    return "\n\n".join("\n".join(map(make_printable, part.splitlines())) for part in parts if part)


def _of_front(options: argparse.Namespace, problem: Any, front: Front) -> str:
    if options.json:
        report = {"problem": problem.name, "algorithm": options.algorithm, "seed": options.seed}
        report |= {name: getattr(front, name) for name in ("feasible", "evals", "reason")}
        report |= {"objectives": front._labels, "front": _list_records(front.table())}
        return json.dumps(_make_plain(report))
    parts = [f"{make_printable(problem.name)} by {options.algorithm}", str(front)]
    return "\n\n".join(parts + (["The first run", str(front[0])] if options.runs else []))


def of_study(options: argparse.Namespace, tables: dict[str, Table], complete: bool) -> str:
    """Return what `compare` prints."""
    # The paper's table only says again, in fewer digits, what the others do.
    shown = {name: table for name, table in tables.items() if name != "paper"}
    if not options.json:
        return "\n\n".join(map(str, shown.values()))
    records = {name: _list_records(table) for name, table in shown.items()}
    return json.dumps(_make_plain({**records, "complete": complete}))
