"""The fused kernel for a GPU, assembled by NVIDIA's `ptxas` for three cards. Nothing is run."""

import importlib.util
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jaxpso
from jaxpso._core import machine
from jaxpso._fused.gpu.launch import Kernel
from jaxpso._solvers.catalogue import PARTICLE_SWARMS

CARDS = {"T4": "sm_75", "A100": "sm_80", "H100": "sm_90"}
ALGORITHMS = [*(name for name in PARTICLE_SWARMS if name != "hybrid"), "lshade", "cmaes", "hybrid"]


class Assembled(NamedTuple):
    """What `ptxas` says of a kernel. The registers and the spills are those of one thread."""

    registers: int
    spilled_bytes: int
    shared_bytes: int
    seconds: float


class _Launched(BaseException):
    """Raised in place of a launch, with its kernel."""


def make_kernel(algorithm: str, problem: str = "g07", dtype: str = "float64") -> Kernel:
    """The kernel that `minimize` would launch on a card."""

    def stop(kernel: Kernel, *arguments: Any) -> None:
        raise _Launched(kernel)

    with (
        mock.patch.dict("os.environ", JAXPSO_COMPILER="fused"),
        mock.patch.object(machine, "name_platform", lambda device: "cuda"),
        mock.patch.object(Kernel, "launch", stop),
    ):
        try:
            job = jaxpso.suites.get(problem), getattr(jaxpso, algorithm)()
            jaxpso.minimize(*job, runs=1024, dtype=dtype, progress=False)
        except _Launched as launched:
            return launched.args[0]
    raise AssertionError("no kernel was launched")


def assemble(code: str, architecture: str) -> Assembled:
    """Assemble some PTX, with the `ptxas` of NVIDIA's wheel."""
    (compiler,) = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "run.ptx").write_text(code)
        command = [Path(compiler, "bin", "ptxas"), "-v", "-arch", architecture, "run.ptx"]
        start = time.perf_counter()
        ended = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        seconds = time.perf_counter() - start
    assert ended.returncode == 0, ended.stderr
    patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes smem"
    figures = (sum(map(int, re.findall(pattern, ended.stderr))) for pattern in patterns)
    return Assembled(*figures, seconds)


def main() -> None:
    """The command line."""
    rows = []
    for name in ALGORITHMS:
        start = time.perf_counter()
        kernel = make_kernel(name)
        seconds, narrow = time.perf_counter() - start, make_kernel(name, dtype="float32")
        cards = [assemble(kernel.code, architecture) for architecture in CARDS.values()]
        sizes = kernel.shared_bytes, kernel.global_bytes, narrow.shared_bytes + narrow.global_bytes
        rows.append(
            [
                name,
                kernel.threads,
                *(round(size / 1000, 1) for size in sizes),
                ", ".join(str(each.registers) for each in cards),
                ", ".join(str(each.spilled_bytes) for each in cards),
                round(seconds + max(each.seconds for each in cards), 1),
            ]
        )
    columns = ["algorithm", "threads", "shared, kB", "global, kB", "both in float32, kB"]
    columns += ["registers", "spilled bytes", "compile, s"]
    title = f"One run of g07 in float64. Registers and spills are for the {', '.join(CARDS)}"
    print(jaxpso.Table(columns, rows, title).to_markdown())


if __name__ == "__main__":
    main()
