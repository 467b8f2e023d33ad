"""`load`, for either kind of result."""

import dataclasses
import os
import zipfile
from typing import Any

from jaxpso._core import files
from jaxpso._files import archive, migrations
from jaxpso._results.front import Front
from jaxpso._results.log import EvaluationLog
from jaxpso._results.result import Result
from jaxpso._results.runs import convert_to_numpy


def load(path: str | os.PathLike[str], like: Any = None) -> Any:
    """Read a `Result` or a `Front`, as its `save` wrote it.

    Args:
        path: the file.
        like: needed only if `x`, the constraints or `aux` use pytrees other than dicts, lists and
            tuples: any pytree that holds an example of each, such as `problem.lower`.
    """
    if files.is_csv(files.as_path("path", path)) and not zipfile.is_zipfile(path):
        raise ValueError(f"{str(path)!r} is a table, which load cannot read: save as .npz too")
    fields, settings, version = archive.read(path, "result", repr(str(path)), like)
    with archive.refuse_damage(repr(str(path)), "result"):
        migrations.upgrade_result(fields, version)
        log = fields.pop("log", None)
        kind = Front if "kept" in fields else Result  # Only a front has that field.
        found = convert_to_numpy(kind._from_saved(fields, settings))
        return dataclasses.replace(
            found, settings=settings, log=log and EvaluationLog.from_saved(log)
        )
