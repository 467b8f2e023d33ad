"""Problems and helpers that several test files share. Sharing a problem shares its compilation."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import jaxpso
from jaxpso._core.layout import enable_x64
from jaxpso._jax import dtypes
from jaxpso._jobs.setup import RunOptions, prepare_functions, read_setup
from jaxpso._problem.prepare import flatten_problem

ROOT = Path(__file__).parent.parent
SWARMS = ["pso", "psoepc", "micro_pso", "multistage_pso", "ipso", "deps"]

# The nearest point of a disc: (0.6, 0.8) at a squared distance of 16, with a multiplier of 4.
DISC = jaxpso.Problem(
    lambda x, args: ((x - args["point"]) ** 2).sum(),
    lower=[-2, -2],
    upper=[2, 2],
    inequality=lambda x, args: {"rim": x @ x - args["radius"] ** 2},
    args={"point": np.array([3.0, 4.0]), "radius": 1.0},
)


@contextlib.contextmanager
def computing_in(precision):
    """JAX's setting is this precision, and so is the default of `minimize` and `compare`."""
    default = mock.patch.object(dtypes, "list_default_precisions", lambda: [np.dtype(precision)])
    with enable_x64(precision == "float64"), default:
        yield


def so_far(call, *arguments, error=KeyboardInterrupt, match=None, **options):
    """The result that the exception of a call carries."""
    with pytest.raises(error, match=match) as caught:
        call(*arguments, **options)
    return caught.value.result


def python(*arguments, wait=True, **environment):
    """Run Python in a new process that can import the package and this file."""
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    options = {
        "env": os.environ | {"PYTHONPATH": path} | environment,
        "text": True,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
    }
    command = [sys.executable, *map(str, arguments)]
    return (
        subprocess.run(command, timeout=240, **options)
        if wait
        else subprocess.Popen(command, **options)
    )


def ready(problem, algorithm, max_evals=None):
    """The task and the functions of a job, as `minimize` makes them."""
    functions = prepare_functions(problem)
    setup = read_setup(problem, functions, algorithm, RunOptions(max_evals))
    return setup.make_task(functions.constraints), functions


def made_result(fun, violation=0.0, **fields):
    """A result of several runs with the given figures."""
    fun = np.asarray(fun, float)
    violation = np.broadcast_to(np.asarray(violation, float), fun.shape)
    count = np.ones(fun.shape, int)
    defaults = {
        "x": np.stack([fun, -fun], axis=-1),
        "fun": fun,
        "inequality": {"rim": violation},
        "equality": None,
        "violation": violation,
        "feasible": violation == 0,
        "evals": 100 * count,
        "status": count,
        "first_feasible_evals": count * (violation == 0),
        "first_feasible_fun": fun,
        "milestone_evals": 0 * count,
        "inequality_tol": 0.0 * count,
        "equality_tol": 1e-4 * count,
    }
    return jaxpso.Result(**defaults | fields)


def flat_and_traced(problem):
    """A problem as a search sees it, and its functions."""
    functions = prepare_functions(problem)
    return flatten_problem(problem, functions), functions
