import importlib.util
import os
import subprocess
import sys

# Where to install jaxpso from: a checkout, a wheel, or a "git+..." URL.
SOURCE = os.environ.get("JAXPSO_SOURCE", "..")

if any(importlib.util.find_spec(name) is None for name in ("jaxpso", "matplotlib")):
    pip = [sys.executable, "-m", "pip", "install", "--quiet", SOURCE, "matplotlib"]
    if subprocess.call(pip):
        raise RuntimeError(f"Cannot install from {SOURCE!r}: upload a wheel, and set SOURCE to it")
