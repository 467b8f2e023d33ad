"""The reader of the organisers' shift and rotation files for CEC 2017."""

import math
import os
import re
from pathlib import Path

import numpy as np

from jaxpso._core.files import as_path

# Stricter than `float`, which also takes "1_000" and "nan".
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def instance(
    data: str | os.PathLike[str], number: int, n: int, matrices: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The shift and the matrices of one problem in `n` variables, from the folder `data`."""
    folder = as_path("data", data)
    if not folder.is_dir():
        cause = "is a file" if folder.exists() else "does not exist"
        raise ValueError(
            f"data must be the folder that holds shift_data_{number}.txt, "
            f"but {str(folder)!r} {cause}"
        )
    prefixes = ["M"] if matrices == 1 else [f"M{i + 1}" for i in range(matrices)]
    shift = _shift(folder / f"shift_data_{number}.txt", n)
    return shift, [_matrix(folder / f"{prefix}_{number}_D{n}.txt", n) for prefix in prefixes]


def _shift(path: Path, n: int) -> np.ndarray:
    """The first `n` numbers of one row or one column: every size shares a file of 100."""
    rows = list(_rows(path).values())
    if len(rows) > 1 and any(len(row) > 1 for row in rows):
        raise _refusal(path, f"must be one row or one column, but is a table of {len(rows)} rows")
    numbers = np.concatenate(rows)
    if numbers.size < n:
        raise _refusal(path, f"is too short: it needs {n} numbers, but has {numbers.size}")
    return numbers[:n]


def _matrix(path: Path, n: int) -> np.ndarray:
    rows = _rows(path)
    wanted = f"must be a {n} by {n} matrix"
    for line, row in rows.items():
        if len(row) != n:
            raise _refusal(path, f"{wanted}, but line {line} has {len(row)} numbers")
    if len(rows) != n:
        raise _refusal(path, f"{wanted}, but has {len(rows)} rows")
    return np.array(list(rows.values()))


def _rows(path: Path) -> dict[int, list[float]]:
    """The numbers on each line that is not blank, by line number."""
    rows: dict[int, list[float]] = {}
    for line, text in enumerate(_text(path).splitlines(), start=1):
        for word in text.split():
            if not (_NUMBER.fullmatch(word) and math.isfinite(float(word))):
                raise _refusal(
                    path,
                    f"has {word[:40]!r} on line {line}, which is not a finite number "
                    "(write numbers like -1.5e+01, with spaces or tabs between them)",
                )
            rows.setdefault(line, []).append(float(word))
    if not rows:
        raise _refusal(path, "is empty")
    return rows


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8-sig")
    except FileNotFoundError:
        raise _refusal(
            path, "is missing: it is in inputData, in the organisers' C++ archive"
        ) from None
    except OSError as error:
        raise _refusal(path, f"cannot be read: {error.strerror}") from error
    except UnicodeDecodeError:
        raise _refusal(path, "is not text in UTF-8: save it as UTF-8") from None


def _refusal(path: Path, cause: str) -> ValueError:
    return ValueError(f"data file {str(path)!r} {cause}")
