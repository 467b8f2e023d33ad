"""A run of the default solver, reported as SciPy's iterations."""

import copy
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax

from jaxpso._black_box.functions import BlackBox
from jaxpso._black_box.loop import BlackBoxRun
from jaxpso._black_box.simulator import Simulator
from jaxpso._core.layout import enable_x64
from jaxpso._core.part import Part
from jaxpso._engine.run import Run
from jaxpso._engine.status import Status
from jaxpso._engine.stepper import SearchStepper
from jaxpso._jobs.setup import RunOptions, read_setup
from jaxpso._problem.problem import Problem
from jaxpso._scipy import reporting
from jaxpso._scipy.functions import Functions
from jaxpso._solvers.default.search import HybridSearch
from jaxpso._solvers.default.stopping import SelfStopping, StoppingRule

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SUCCESS = "Optimization terminated successfully."
_EXHAUSTED = "Maximum number of iterations has been exceeded."


class Evolution:
    """One run of `differential_evolution`.

    Args:
        problem: the `functions` as a black box.
        algorithm, options, key: as for any run.
        functions: the user's.
        rule: when to stop, with `atol` in the user's own units.

    Attributes:
        run: the run itself.
    """

    def __init__(
        self,
        problem: Problem,
        algorithm: Part,
        options: RunOptions,
        key: jax.Array,
        functions: Functions,
        rule: StoppingRule,
    ) -> None:
        called = BlackBox.of(problem)
        setup = read_setup(problem, called, algorithm, options)
        self._setup = setup.replace(situation=setup.situation._replace(adapts_to_budget=False))
        self._functions, self._rule, self._simulator = functions, rule, Simulator(called)
        self.run = BlackBoxRun(SearchStepper(self._setup.make_task(None), key), called)

    def iterate(
        self, most_iterations: int, callback: Callable[..., Any] | None, disp: bool
    ) -> "OptimizeResult":
        """Advance the run to its end, and report after each iteration."""
        self._begin()
        self._iteration = 0
        while True:
            self.run.advance(self._simulator, should_pause=self._is_iteration_over)
            task, state = self.run.stepper.task, self.run.stepper.run
            has_converged, is_exhausted = (
                self._has_converged(state),
                state.record.status == Status.MAX_EVALS,
            )
            has_ended = has_converged or not self.run.stepper.running
            self._iteration = (
                most_iterations if is_exhausted else min(self._iteration + 1, most_iterations)
            )
            if not (has_ended or disp or callback):
                continue

            found = reporting.report(self._functions, task, state, self._iteration)
            if disp:
                print(f"differential_evolution step {self._iteration}: f(x)= {found.fun}")
            convergence = self._measure_agreement(state)
            with enable_x64(self._functions.objective.x64):
                is_stopped = callback and _call_back(callback, copy.deepcopy(found), convergence)
            if is_stopped:
                found.update(success=False, message="callback function requested stop early")
                return found
            if has_ended:
                is_done = has_converged or (
                    isinstance(task.search, SelfStopping) and bool(state.search.evidence.is_refined)
                )
                found.update(
                    success=found.success and is_done, message=_SUCCESS if is_done else _EXHAUSTED
                )
                return found

    def report_interruption(self) -> "OptimizeResult | None":
        """Report the run that an exception has ended, unless no call has succeeded."""
        if self.run.is_provisional:
            return None
        iteration = max(self._functions.calls // self._rule.per_iteration - 1, 0)
        found = reporting.report(
            self._functions, self.run.stepper.task, self.run.stepper.run, iteration
        )
        found.update(success=False, message="An exception ended the run.")
        return found

    def _begin(self) -> None:
        """Call the functions until they show their constraints, and then make the real search."""
        self.run.advance(self._simulator)
        task = self._setup.make_task(self._simulator.layouts)
        # The search sees the objective in a unit of its own. Until that is known, `atol` allows
        # nothing.
        atol = self._rule.atol / self._functions.unit if self._functions.has_unit else 0.0
        self._rule = self._rule.replace(atol=atol)
        if isinstance(task.search, HybridSearch):
            task = task.replace(search=SelfStopping(task.search, self._rule))
        self.run.learn(task)

    def _is_iteration_over(self) -> bool:
        """Note what the next request is for, and say whether it would overrun the iteration."""
        stepper = self.run.stepper
        search, state = stepper.task.search, stepper.run
        self._functions.is_exploring = not isinstance(search, SelfStopping) or search.is_exploring(
            state.search
        )
        # As in SciPy, the first population comes before the first iteration.
        is_over = (
            stepper.evals + stepper.points.shape[1]
            > (self._iteration + 2) * self._rule.per_iteration
        )
        return is_over or self._has_converged(state)

    def _has_converged(self, state: Run) -> bool:
        """Whether the solver says so; or for a swarm alone, whether SciPy's own test does."""
        if state.record.status == Status.CONVERGED:
            return True
        if isinstance(self.run.stepper.task.search, SelfStopping):
            return bool(state.search.evidence.has_converged)
        return bool(state.record.violation == 0) and self._measure_agreement(state) >= 1

    def _measure_agreement(self, state: Run) -> float:
        particles = self.run.stepper.task.search.view(state.search).particles
        assert particles is not None
        return float(self._rule.measure_agreement(particles))


def _call_back(callback: Callable[..., Any], so_far: "OptimizeResult", convergence: float) -> bool:
    """Call the callback in whichever of SciPy's two forms it has, and say if it asks to stop."""
    so_far.convergence = convergence
    try:
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return bool(callback(intermediate_result=so_far))
        return bool(callback(so_far.x, convergence))
    except StopIteration:
        return True
