"""The directory that a study writes, and the names of its files."""

import hashlib
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxpso._base import files
from jaxpso._results import archive
from jaxpso._results.table import Table

CHECKPOINTS = "checkpoints"
# These need enough algorithms or problems. Left from a larger study, they would mislead.
_OPTIONAL_TABLES = {"paper", "signs", "ranks"}
_MOST_CHARACTERS, _DIGITS_OF_DIGEST = 60, 6


def _simplified(label: str) -> str:
    """A label as part of a file name. A digest keeps apart labels that would become the same."""
    plain = re.sub(r"[^a-z0-9_]+", "-", label.lower())[:_MOST_CHARACTERS]
    digest = hashlib.sha256(label.encode()).hexdigest()[:_DIGITS_OF_DIGEST]
    return plain if plain == label else f"{plain}-{digest}"


def file_stem(problem: str) -> str:
    """How the names of this problem's files begin.

    Never with a dash, which a shell's commands would take for an option. No simplified label has
    a plus sign, so what replaces the dash cannot give another problem's stem.
    """
    return re.sub("^-", "_+", _simplified(problem))


def result_name(problem: str, algorithm: str) -> str:
    """The name of this pair's result, and of its checkpoint."""
    return f"{file_stem(problem)}.{_simplified(algorithm)}.npz"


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


def refuse_larger_budgets(folder: Path, budgets: Mapping[str, int]) -> None:
    """Refuse to go on from checkpoints that had smaller budgets than these, by their names.

    An algorithm plans by its budget, so such runs would not be those that a comparison claims.
    """
    for name, budget in budgets.items():
        path = folder / CHECKPOINTS / name
        saved = archive.settings_in(path, "checkpoint").get("max_evals") if path.exists() else None
        if isinstance(saved, int) and saved < budget:
            raise ValueError(
                f"out {str(folder)!r} is of another study; these differ: max_evals (saved {saved},"
                f" now {budget}). Algorithms plan by their budgets, so take another folder"
            )


def _rename_files_of_release_0_2(folder: Path, problem: str, algorithms: Collection[str]) -> None:
    """That release let a name begin with a dash. Its work must be found under today's name."""
    old_stem, stem = _simplified(problem), file_stem(problem)
    if old_stem == stem:
        return
    endings = [f"{_simplified(algorithm)}.npz" for algorithm in algorithms]
    for directory in folder, folder / CHECKPOINTS:
        for ending in *endings, "png", "pdf", "svg":
            old, new = directory / f"{old_stem}.{ending}", directory / f"{stem}.{ending}"
            if old.is_file() and not new.exists():
                old.rename(new)


def write_tables(tables: Mapping[str, Table], folder: Path) -> None:
    """Write each table as `.md`, `.csv` and `.tex`. An earlier study's other tables are removed."""
    for name in _OPTIONAL_TABLES - tables.keys():
        for suffix in "md", "csv", "tex":
            (folder / f"{name}.{suffix}").unlink(missing_ok=True)
    for name, table in tables.items():
        texts = {"md": table.to_markdown(), "csv": table.to_csv(), "tex": table.to_latex()}
        for suffix, text in texts.items():
            with files.replacing(folder / f"{name}.{suffix}") as file:
                file.write(text.encode())
