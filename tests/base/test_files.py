import tempfile
from pathlib import Path

import pytest

from jaxpso._core import files


def test_an_unwritable_folder_is_refused_after_one_try(tmp_path, monkeypatch):
    tries = []

    def refuse(path, **options):
        tries.append(path)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(Path, "touch", refuse)
    monkeypatch.delattr(tempfile, "_mkstemp_inner")  # On Windows it retries for hours.
    with pytest.raises(ValueError, match=r"checkpoint .* cannot be written: Access is denied"):
        files.check_writable("checkpoint", tmp_path / "saved")
    assert len(tries) == 1


def test_a_check_leaves_nothing_behind(tmp_path):
    assert files.check_writable("out", tmp_path / "saved") == tmp_path / "saved"
    assert not list(tmp_path.iterdir())
