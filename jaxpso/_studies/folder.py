"""The directory that a study writes, and the names of its files."""

import contextlib
import hashlib
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxpso._core import files
from jaxpso._files import archive
from jaxpso._results.table import Table
from jaxpso._studies.own_files import CHECKPOINTS, OwnFiles

# These need enough algorithms or problems. Left from a larger study, they would mislead.
_OPTIONAL_TABLES = {"paper", "signs", "ranks"}
_WHAT_A_PAIR_IS = "problem", "algorithm", "seed", "runs", "max_evals"
_MOST_CHARACTERS, _DIGITS_OF_DIGEST = 60, 6


def _simplify(label: str) -> str:
    """Return a label as part of a file name.

    A digest keeps apart labels that would become the same.
    """
    plain = re.sub(r"[^a-z0-9_]+", "-", label.lower())[:_MOST_CHARACTERS]
    digest = hashlib.sha256(label.encode()).hexdigest()[:_DIGITS_OF_DIGEST]
    return plain if plain == label else f"{plain}-{digest}"


def make_file_stem(problem: str) -> str:
    """Return how the names of this problem's files begin.

    Never with a dash, which a shell's commands would take for an option. No simplified label has
    a plus sign, so what replaces the dash cannot give another problem's stem.
    """
    return re.sub("^-", "_+", _simplify(problem))


def name_result(problem: str, algorithm: str) -> str:
    """Return the name of this pair's result, and of its checkpoint."""
    return f"{make_file_stem(problem)}.{_simplify(algorithm)}.npz"


def make_folder(out: Any, problems: Iterable[str], algorithms: Collection[str]) -> Path:
    """Make the directory for these labels' results, or get an existing one ready to go on."""
    folder = files.as_path("out", out)
    try:
        (folder / CHECKPOINTS).mkdir(parents=True, exist_ok=True)
        for problem in problems:
            _rename_files_of_release_0_2(folder, problem, algorithms)
    except OSError as error:
        raise ValueError(f"out {str(folder)!r} cannot be written: {error.strerror}") from error
    files.check_writable("out", folder / "table.md")
    return folder


def read_saved_settings(checkpoint: Path | None) -> dict[str, Any]:
    """Return the settings of a checkpoint, which are empty if there is none."""
    if checkpoint is None or not checkpoint.exists():
        return {}
    return archive.read_settings(checkpoint, "checkpoint")


def refuse_other_budgets(folder: Path, budgets: Mapping[str, Mapping[str, int]]) -> None:
    """Refuse to go on from checkpoints that had other budgets than these, by problem and algorithm.

    An algorithm plans by its budget, so such runs would not be those that a comparison claims.
    """
    for problem, row in budgets.items():
        for algorithm, budget in row.items():
            checkpoint = folder / CHECKPOINTS / name_result(problem, algorithm)
            saved = read_saved_settings(checkpoint).get("max_evals", budget)
            if saved != budget:
                raise ValueError(
                    f"out {str(folder)!r} is of another study; these differ: max_evals (saved"
                    f" {saved}, now {budget}) of {algorithm}. Algorithms plan by their budgets, so"
                    " give each the max_evals that it had, or take another folder"
                )


def _rename_files_of_release_0_2(folder: Path, problem: str, algorithms: Collection[str]) -> None:
    """That release let a name begin with a dash. Its work must be found under today's name."""
    old_stem, stem = _simplify(problem), make_file_stem(problem)
    if old_stem == stem:
        return
    endings = [f"{_simplify(algorithm)}.npz" for algorithm in algorithms]
    for directory in folder, folder / CHECKPOINTS:
        for ending in *endings, "png", "pdf", "svg":
            old, new = directory / f"{old_stem}.{ending}", directory / f"{stem}.{ending}"
            if old.is_file() and not new.exists():
                old.rename(new)


def write_tables(tables: Mapping[str, Table], folder: Path) -> None:
    """Write each table as `.md`, `.csv` and `.tex`. An earlier study's other tables are removed."""
    own = OwnFiles(folder)
    for name in _OPTIONAL_TABLES - tables.keys():
        for suffix in "md", "csv", "tex":
            own.remove(f"{name}.{suffix}")
    for name, table in tables.items():
        texts = {"md": table.to_markdown(), "csv": table.to_csv(), "tex": table.to_latex()}
        for suffix, text in texts.items():
            with own.write(f"{name}.{suffix}") as path, files.replace_atomically(path) as file:
                file.write(text.encode())


def write_result(result: Any, folder: Path, name: str) -> None:
    """Save the result of one pair."""
    own = OwnFiles(folder)
    with contextlib.suppress(OSError, ValueError):
        # Releases up to 0.3.0 kept no list, but a result says which study it is of.
        saved = archive.read_settings(folder / name, "result")
        if all(saved.get(each) == result.settings[each] for each in _WHAT_A_PAIR_IS):
            own.note(name)
    with own.write(name) as path:
        result.save(path)
