"""Constrained global optimisation by particle swarms, in JAX.

State a `Problem`, and give it to `minimize`, or inside `jit`, `vmap` and `grad` to `solve`. Either
returns a `Result`. `black_box` marks functions that JAX cannot trace, and `init`, `ask` and `tell`
leave the loop to you. `compare` runs several algorithms on several problems. `pareto` is for
several objectives.

The default algorithm is `hybrid`, `sqp` is its local search alone, and `pso` is the plain swarm.
The papers' are `psoepc`, `micro_pso`, `multistage_pso`, `ipso` and `deps`. `lshade` and `cmaes` are
baselines. Subclass `Algorithm` to write your own; `from_evosax` and `external` bring other
libraries'.
"""

from jaxpso import constraints, pareto, plots, suites, swarm, variables
from jaxpso._black_box.functions import black_box
from jaxpso._core.version import __version__
from jaxpso._engine.record import History
from jaxpso._engine.status import Status
from jaxpso._jobs.minimize import minimize
from jaxpso._jobs.progress import Progress
from jaxpso._jobs.refine import refine
from jaxpso._jobs.solve import solve
from jaxpso._jobs.stepping import State, ask, init, step, tell
from jaxpso._problem.instances import Instances
from jaxpso._problem.problem import Problem
from jaxpso._problem.values import Evaluation
from jaxpso._results.loading import load
from jaxpso._results.report import Summary
from jaxpso._results.result import Result
from jaxpso._results.table import Table
from jaxpso._scipy.evolution import differential_evolution
from jaxpso._sensitivity.optimality import Optimality, optimality
from jaxpso._solvers.adapters.algorithm import Algorithm
from jaxpso._solvers.adapters.evosax import from_evosax
from jaxpso._solvers.adapters.external import external
from jaxpso._solvers.cmaes.algorithm import cmaes
from jaxpso._solvers.default.algorithm import Hybrid, hybrid
from jaxpso._solvers.lshade import lshade
from jaxpso._solvers.one_descent import sqp
from jaxpso._solvers.papers.deps import deps
from jaxpso._solvers.papers.ipso import ipso
from jaxpso._solvers.papers.micro_pso import micro_pso
from jaxpso._solvers.papers.multistage_pso import multistage_pso
from jaxpso._solvers.papers.pso import pso
from jaxpso._solvers.papers.psoepc import psoepc
from jaxpso._studies.compare import compare
from jaxpso._studies.study import Study

__all__ = [
    "Algorithm",
    "Evaluation",
    "History",
    "Hybrid",
    "Instances",
    "Optimality",
    "Problem",
    "Progress",
    "Result",
    "State",
    "Status",
    "Study",
    "Summary",
    "Table",
    "__version__",
    "ask",
    "black_box",
    "cmaes",
    "compare",
    "constraints",
    "deps",
    "differential_evolution",
    "external",
    "from_evosax",
    "hybrid",
    "init",
    "ipso",
    "load",
    "lshade",
    "micro_pso",
    "minimize",
    "multistage_pso",
    "optimality",
    "pareto",
    "plots",
    "pso",
    "psoepc",
    "refine",
    "solve",
    "sqp",
    "step",
    "suites",
    "swarm",
    "tell",
    "variables",
]
