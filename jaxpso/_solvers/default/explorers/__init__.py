"""The default solver's global searches. To add one, list it in `EXPLORERS`."""

from typing import Any

from jaxpso._solvers.default.explorers.annealing import AnnealingExplorer
from jaxpso._solvers.default.explorers.explorer import Explorer
from jaxpso._solvers.default.explorers.scan import ScanExplorer
from jaxpso._solvers.default.explorers.strategy import StrategyExplorer
from jaxpso._solvers.default.explorers.swarm import SwarmExplorer

# The swarm comes first, since it evaluates the starting points. Any `Algorithm` may follow it.
EXPLORERS: tuple[Explorer[Any], ...] = (
    SwarmExplorer(),
    StrategyExplorer(),
    ScanExplorer(),
    AnnealingExplorer(),
)
