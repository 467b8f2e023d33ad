"""Execute every notebook, without storing its output.

`install_cell.py` is the one place that says where the package is installed from. After changing it,
run this with `--update` to copy it into each notebook's first cell.
"""

import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent

for path in sorted(HERE.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    install = (HERE / "install_cell.py").read_text(encoding="utf-8").strip()
    if sys.argv[1:] == ["--update"]:
        notebook.cells[0].source = install
        nbformat.write(notebook, path)
        continue
    if notebook.cells[0].source != install:
        sys.exit(f"{path.name} differs from install_cell.py: run this with --update")
    if any(cell.get("outputs") for cell in notebook.cells):
        sys.exit(f"{path.name} is stored with its output: clear it")
    start = time.monotonic()
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": HERE}}).execute()
    print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)
