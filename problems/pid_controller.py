"""The gains of a digital PID controller, tuned on a simulated step response.

The plant is three lags of one second in series, `1 / (s + 1)^3`. The controller samples it ten
times a second for 15 seconds, after the setpoint steps from 0 to 1. The gains minimise the integral
of the squared error, with at most 5% overshoot and a control signal within 3 times its final value.
Both limits are active at the optimum.

`proportional` has no unit, `integral` is per second, and `derivative` is in seconds. The problem
was made for this library, so it has no published best value.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

import jaxpso

PERIOD = 0.1  # s
STEPS = 150
MAX_OVERSHOOT = 0.05
MAX_EFFORT = 3.0


def advance(lags: Array, control: Array) -> Array:
    """The three lags' outputs a period later. It is exact, since the control is held meanwhile."""
    a, b, c = lags - control
    gaps = jnp.stack([a, b + PERIOD * a, c + PERIOD * b + PERIOD**2 / 2 * a])
    return control + math.exp(-PERIOD) * gaps


def step_response(gains: dict[str, Array]) -> tuple[Array, Array]:
    """The plant's output and the control signal, at each sample."""

    def sample(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        lags, accumulated, previous = state
        output = lags[-1]
        error = 1 - output
        accumulated += PERIOD * error
        control = (
            gains["proportional"] * error
            + gains["integral"] * accumulated
            # The output's slope, not the error's, so that the step itself gives no spike.
            - gains["derivative"] * (output - previous) / PERIOD
        )
        return (advance(lags, control), accumulated, output), (output, control)

    at_rest: tuple[Array, ...] = (jnp.zeros(3), jnp.zeros(()), jnp.zeros(()))
    return jax.lax.scan(sample, at_rest, length=STEPS)[1]


def performance(gains: dict[str, Array]) -> jaxpso.Evaluation:
    """The objective and the limits together, so that the simulation runs once for each point."""
    output, control = step_response(gains)
    return jaxpso.Evaluation(
        objective=PERIOD * jnp.sum((1 - output) ** 2),
        inequality={
            "overshoot": jnp.max(output) - 1 - MAX_OVERSHOOT,
            "effort": jnp.max(jnp.abs(control)) - MAX_EFFORT,
        },
    )


problem = jaxpso.Problem(
    performance,
    lower={"proportional": 0.0, "integral": 0.0, "derivative": 0.0},
    upper={"proportional": 10.0, "integral": 5.0, "derivative": 10.0},
    name="PID controller",
)
