"""`--distributed`, in a job of one process."""

import socket
import sys

import pytest
from support import python

JOINS = """
import functools, sys, jax
from jaxpso._cli.main import main
job = functools.partial(jax.distributed.initialize, sys.argv[1], 1, 0)
jax.distributed.initialize = lambda: job(coordinator_bind_address=sys.argv[1])
sys.exit(main(["run", sys.argv[2], "--distributed", "--algorithm", "pso", "--max-evals", "1e9"]))
"""
ENDED_BY_THE_SCHEDULER = """
import os, signal, threading, jaxpso
problem = jaxpso.Problem(lambda x: x @ x, [-1, -1], 1)
threading.Timer(3, os.kill, [os.getpid(), signal.SIGTERM]).start()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no signals")
def test_it_joins_and_sigterm_still_stops_it(tmp_path):
    (tmp_path / "problem.py").write_text(ENDED_BY_THE_SCHEDULER)
    with socket.create_server(("127.0.0.1", 0)) as unused:
        address = f"127.0.0.1:{unused.getsockname()[1]}"
    finished = python("-c", JOINS, address, tmp_path / "problem.py")
    assert finished.returncode == 130, finished.stderr
