"""Optuna and pymoo on the mixed designs. Each gives the values of all its calls, in order."""

import warnings
from typing import Any

import numpy as np

from experiments.mixed_designs import Design
from jaxpso.variables import Choice, Integer, Log

# pymoo's usual population of 100 would leave a budget of 80 calls no generation.
_POPULATION = 20


def _list_options(kind: Choice) -> list[str]:
    return list(kind._listed.objects or ())


def _suggest(trial: Any, name: str, kind: Any) -> Any:
    if isinstance(kind, Choice):
        return trial.suggest_categorical(name, _list_options(kind))
    if isinstance(kind, Integer):
        bounds = int(kind.lower), int(kind.upper)
        return trial.suggest_int(name, *bounds, log=kind.log)
    return trial.suggest_float(name, kind.lower, kind.upper, log=isinstance(kind, Log))


def run_optuna(sampler: str, design: Design, calls: int, seed: int) -> np.ndarray:
    """A row of objectives and inequalities for each call of `TPESampler` or of `GPSampler`."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    rows = []

    def objective(trial: Any) -> list[float]:
        x = {name: _suggest(trial, name, kind) for name, kind in design.variables.items()}
        objectives, excesses = design.evaluate(x)
        rows.append([*objectives, *excesses])
        if np.isfinite(rows[-1]).all():
            for name, excess in zip(design.limits, excesses, strict=True):
                trial.set_constraint(name, excess)
        return objectives

    with warnings.catch_warnings(action="ignore"):
        made = getattr(optuna.samplers, sampler)(seed=seed)
        study = optuna.create_study(sampler=made, directions=["minimize"] * len(design.objectives))
        study.optimize(objective, calls)
    return np.array(rows)


def run_pymoo(design: Design, calls: int, seed: int) -> np.ndarray:
    """The same for NSGA-II, with pymoo's operators for mixed variables if the design has any."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core import mixed, variable
    from pymoo.core.problem import ElementwiseProblem
    from pymoo.optimize import minimize

    def convert(kind: Any) -> Any:
        if isinstance(kind, Choice):
            return variable.Choice(options=_list_options(kind))
        if kind._is_logarithmic:
            return variable.Real(bounds=np.log([kind.lower, kind.upper]))
        if isinstance(kind, Integer):
            return variable.Integer(bounds=(int(kind.lower), int(kind.upper)))
        return variable.Real(bounds=(float(kind.lower), float(kind.upper)))

    def decode(kind: Any, value: Any) -> Any:
        value = np.exp(value) if kind._is_logarithmic else value
        return round(value) if isinstance(kind, Integer) else value

    rows = []

    class Wrapped(ElementwiseProblem):
        def _evaluate(self, x: dict[str, Any], out: dict[str, Any]) -> None:
            own = {name: decode(kind, x[name]) for name, kind in design.variables.items()}
            objectives, excesses = design.evaluate(own)
            rows.append([*objectives, *excesses])
            out["F"], out["G"] = (np.nan_to_num(each, nan=1e30) for each in (objectives, excesses))

    kinds = {name: convert(kind) for name, kind in design.variables.items()}
    problem = Wrapped(vars=kinds, n_obj=len(design.objectives), n_ieq_constr=len(design.limits))
    duplicates = mixed.MixedVariableDuplicateElimination()
    algorithm = NSGA2(
        _POPULATION,
        sampling=mixed.MixedVariableSampling(),
        mating=mixed.MixedVariableMating(eliminate_duplicates=duplicates),
        eliminate_duplicates=duplicates,
    )
    minimize(problem, algorithm, ("n_eval", calls), seed=seed)
    return np.array(rows[:calls])
