"""From LLVM's text to PTX, which the card's driver then assembles."""

import functools
import importlib.util
import os
from pathlib import Path

from jaxpso._fused import machine
from jaxpso._fused.gpu.function import NAME
from jaxpso._fused.nodes import Unsupported

# PTX for a T4 serves every later card too. This version of it needs only CUDA 11.
_CARD = machine.Processor("nvptx64-nvidia-cuda", "sm_75", "+ptx70")


def make_ptx(text: str) -> str:
    """Return the PTX for a module. It calls NVIDIA's versions of the C library's functions."""
    module, target = machine.parse(text, _CARD)
    called = [f for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")]
    if called:
        library = _find_libdevice()
        if library is None:
            raise Unsupported(f"{called[0].name} without CUDA's libdevice: set CUDA_HOME")
        for function in called:
            function.name = f"__nv_{function.name}"
        machine.link(module, library.read_bytes(), kept=NAME)
    machine.optimise(module, target)
    return target.emit_assembly(module)


@functools.cache
def _find_libdevice() -> Path | None:
    """Return NVIDIA's mathematical library: in the wheels that JAX installs, or else in CUDA."""
    package = importlib.util.find_spec("nvidia")
    folders = (package and package.submodule_search_locations) or ()
    wheels = [wheel for folder in folders for wheel in sorted(Path(folder).iterdir())]
    homes = [*wheels, Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"))]
    return next((file for home in homes for file in home.glob("nvvm/libdevice/*.bc")), None)
