"""What the default solver would ask of an accelerator, counted on a CPU.

The accelerator's own program is run, with a counter in the body of each loop and branch. Those
counts, times each body's kernels when it is compiled for a T4, give the kernels in a row.
"""

import collections
import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

import jaxpso
from experiments import t4
from jaxpso._engine.evaluator import Inline
from jaxpso._engine.loop import advance_run
from jaxpso._engine.plan import Horizon, Plan
from jaxpso._engine.run import begin
from jaxpso._jax import control_flow, jaxprs
from jaxpso._jobs.setup import RunOptions, prepare_functions, read_setup

RUNS = 64


class Counted:
    """A function as it is traced for a platform. Each of its loops and branches has a scope."""

    def __init__(self, function: Callable[..., Any], example: Any, platform: str) -> None:
        self._traced = jax.make_jaxpr(function)(example)
        self._platform, self._example = platform, example
        self.counts: collections.Counter[str] = collections.Counter()

    def count(self) -> "Counted":
        """Run it. `counts` then has each body's turns, and the QP's iterations."""
        jax.block_until_ready(jax.jit(lambda a: self._run(self._traced, "", [], a))(self._example))
        jax.effects_barrier()
        return self

    def on(self, device: Any) -> tuple[int, int]:
        """The kernels that the device would launch in a row, and the conditions its host reads."""
        silent = functools.partial(self._run, self._traced, "", None)

        def total(body: t4.Body, outside: int) -> np.ndarray:
            turns, reads = outside * (body.length or 1), 0
            if body.kind != "program" and not body.length:
                scope, loops = re.findall(r"at(?:_\d+)+", body.name)[-1], body.kind == "while"
                turns = self.counts[f"{scope}_{1 if loops else body.name[-1]}"]
                reads = turns + outside * loops
            own = np.array([turns * body.kernels, reads])
            return own + sum(total(inner, turns) for inner in body.inner)

        program = t4.read(t4.compiled(device, silent, self._example).as_text())
        return tuple(total(program, 1).tolist())

    def _run(self, traced: Any, path: str, events: list[str] | None, *inputs: Any) -> list[Any]:
        """Evaluate a jaxpr, and count these events, unless they are `None`."""
        jaxpr = getattr(traced, "jaxpr", traced)
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        values |= zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True)

        def value(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        def inside(body: Any, path: str, *more: str) -> Callable[..., Any]:
            return functools.partial(self._run, body, path, None if events is None else [*more])

        for index, equation in enumerate(jaxpr.eqns):
            name, here = equation.primitive.name, f"{path}_{index}"
            operands = [value(atom) for atom in equation.invars]
            if platforms := equation.params.get("branches_platforms"):
                chosen = [each is None or self._platform in each for each in platforms].index(True)
                outputs = inside(equation.params["branches"][chosen], here)(*operands[1:])
            elif name in ("while", "scan", "cond"):
                bodies = [
                    inside(body, f"{here}_{i}", f"at{here}_{i}")
                    for i, body in enumerate(control_flow.list_bodies(equation))
                ]
                with jax.named_scope(f"at{here}"):
                    outputs = control_flow.apply(equation, operands, bodies)
            elif name == "jit" or name.endswith("_call"):
                outputs = inside(jaxprs.list_inner_jaxprs(equation)[0], here)(*operands)
            else:
                outputs = control_flow.apply(equation, operands)
            if name == "cholesky" and events is not None:
                events.append("iteration")
            values.update(zip(equation.outvars, outputs, strict=True))
        if events:
            jax.debug.callback(lambda: self.counts.update(events))
        return [value(atom) for atom in jaxpr.outvars]


def measure(name: str, device: Any) -> list[Any]:
    """A problem's row."""
    problem, keys = jaxpso.suites.get(name), jax.random.split(jax.random.key(0), RUNS)

    functions = prepare_functions(problem)
    task = read_setup(problem, functions, None, RunOptions()).make_task(functions.constraints)

    def solve(platform: str, key: jax.Array) -> jax.Array:
        plan = Plan.for_xla(task, functions, platform, RUNS, Horizon.of(task))
        run = advance_run(task, Inline(task, functions), plan, begin(task, key))
        return run.record.values.objective

    on_cpu, on_gpu = (functools.partial(solve, platform) for platform in ("cpu", "gpu"))

    # On a CPU, one run after another computes only what each needs.
    needed = Counted(functools.partial(jax.lax.map, on_cpu), keys, "cpu").count().counts
    batch = Counted(jax.vmap(on_gpu), keys, "gpu").count()
    alone = Counted(on_gpu, keys[0], "gpu").count()
    useful = needed["iteration"] / (RUNS * batch.counts["iteration"])
    kernels, reads = batch.on(device)
    return [name, f"{useful:.0%}", reads, alone.on(device)[0], kernels]


def main() -> None:
    """The command line."""
    device = t4.device()
    jax.config.update("jax_enable_x64", True)
    rows = [measure(name, device) for name in ("g07", "g10", "g13")]
    columns = ["problem", "useful QP iterations", "conditions that the host reads"]
    columns += ["kernels in a row, one run", f"{RUNS} runs"]
    title = f"{RUNS} runs on the default budget, JAX {jax.__version__}"
    print(jaxpso.Table(columns, rows, title).to_markdown())


if __name__ == "__main__":
    main()
