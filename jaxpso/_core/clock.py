"""The generation count, and settings that vary with it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxpso._core.part import Part, setting

Number: TypeAlias = float | jax.Array


class Ramp(Part):
    """A setting that goes linearly from `start` to `end` over the run, whatever its budget.

    `Ramp(0.9, 0.4)` is Shi and Eberhart's linearly decreasing inertia.
    """

    start: Number = setting(varies=False)
    end: Number = setting(varies=False)

    def __call__(self, progress: Any) -> Any:
        """Return the value when the share `progress` of the run has passed."""
        return self.start + (self.end - self.start) * progress


Setting: TypeAlias = Number | Ramp | Callable[[Any], Any]
"""A number, a `Ramp`, or an optax schedule of the generation count."""


class Clock(NamedTuple):
    """The current generation.

    Attributes:
        generation: 0 for the starting swarm, then 1, 2, ...
        generations: how many the budget allows.
    """

    generation: Any
    generations: int

    @property
    def progress(self) -> jax.Array:
        """The share of the run that has passed."""
        return jnp.asarray(self.generation, float) / self.generations

    def read(self, value: Setting) -> jax.Array:
        """A setting's value now."""
        if isinstance(value, Ramp):
            value = value(self.progress)
        elif callable(value):
            value = value(self.generation)
        return jnp.asarray(value, float)
