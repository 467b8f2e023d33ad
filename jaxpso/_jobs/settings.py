"""The settings that a result and a checkpoint keep of their job."""

import math
from typing import Any

import jax
import numpy as np

from jaxpso._core.layout import precision
from jaxpso._engine.task import Task
from jaxpso._files import archive
from jaxpso._jobs.batch import Plan
from jaxpso._jobs.runner import Runner
from jaxpso._problem.problem import Problem


def settings_of_job(problem: Problem, task: Task, key: jax.Array, plan: Plan) -> dict[str, Any]:
    """The settings that are known before anything is called or compiled."""
    words = np.asarray(jax.random.key_data(key)).tolist()
    workers = problem._calling and problem._calling.workers
    return {
        "problem": problem.name,
        **task.search.settings(),
        # A key made from a whole number holds it in its two words.
        "seed": words[0] << 32 | words[1] if len(words) == 2 else words,
        "runs": plan.runs,
        "instances": plan.instances and plan.instances.size,
        **({"points": problem._front_size} if problem._front_size else {}),
        "max_evals": task.max_evals,
        **({"workers": workers} if workers else {}),
        "target": float(task.target) if math.isfinite(task.target) else None,
        "milestone": float(task.milestone) if math.isfinite(task.milestone) else None,
        "patience": task.patience,
        "history": task.history,
        "precision": str(precision()),
        "versions": archive.versions(),
    }


def settings_of_runner(runner: Runner) -> dict[str, Any]:
    """The settings that say where a job runs, and by which compiler."""
    devices = len(runner.devices) * jax.process_count()
    return {
        "device": runner.devices[0].device_kind,
        "devices": devices,
        "compiler": runner.compiler,
    }
