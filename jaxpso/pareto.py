"""Several objectives under constraints.

The objective returns an array, a list or a dict of two to five values, all to be minimised.
`minimize` and `solve` then give a `Front` of trade-offs. `hybrid` is the default algorithm, `mopso`
a plain swarm, and `nsga2` the usual baseline. `hypervolume` and `igd` measure a front.
"""

from jaxpso._jobs.pareto import minimize, solve
from jaxpso._results.front import Front
from jaxpso._results.indicators import hypervolume, igd
from jaxpso._solvers.fronts.default.algorithm import hybrid
from jaxpso._solvers.fronts.mopso import mopso
from jaxpso._solvers.fronts.nsga2 import nsga2

__all__ = ["Front", "hybrid", "hypervolume", "igd", "minimize", "mopso", "nsga2", "solve"]
