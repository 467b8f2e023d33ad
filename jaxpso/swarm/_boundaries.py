"""Boundary rules, which bring a particle back into the box."""

import jax
import jax.numpy as jnp

from jaxpso._core.kernels import confine
from jaxpso._core.part import Part
from jaxpso.swarm._flock import Flight, Flock


class Clip(Part):
    """Stop at the bound, and keep the velocity."""

    def __call__(self, flock: Flock, flight: Flight) -> Flight:
        """The flight, inside the box."""
        return flight._replace(position=confine(flight.position, flock.lower, flock.upper))


class Midpoint(Part):
    """Go halfway to the bound, and turn back at half the speed (PSOEPC, equations 35 and 36)."""

    def __call__(self, flock: Flock, flight: Flight) -> Flight:
        """The flight, inside the box."""
        bound = confine(flight.position, flock.lower, flock.upper)
        outside = bound != flight.position
        return Flight(
            jnp.where(outside, (bound + flock.position) / 2, flight.position),
            jnp.where(outside, -flight.velocity / 2, flight.velocity),
        )


class Halve(Part):
    """Halve the offending coordinate's velocity until the step stays inside, as IPSO does."""

    def __call__(self, flock: Flock, flight: Flight) -> Flight:
        """The flight, inside the box."""
        bound = confine(flight.position, flock.lower, flock.upper)
        step, outside = flight.position - flock.position, bound != flight.position
        factor = _power_of_two_below(jax.lax.stop_gradient((bound - flock.position) / step))
        factor = jnp.where(outside, factor, 1)  # Elsewhere it may be NaN, as a derivative would be.
        return Flight(
            jnp.where(outside, flock.position + factor * step, flight.position),
            factor * flight.velocity,
        )


class Periodic(Part):
    """Leave by one side and come in by the other."""

    def __call__(self, flock: Flock, flight: Flight) -> Flight:
        """The flight, inside the box."""
        width = flock.upper - flock.lower
        laps = jnp.floor((flight.position - flock.lower) / jnp.where(width > 0, width, 1))
        outside = (flight.position < flock.lower) | (flight.position > flock.upper)
        return flight._replace(position=flight.position - jnp.where(outside, laps * width, 0))


def _power_of_two_below(share: jax.Array) -> jax.Array:
    """The largest power of two that is at most `share`.

    Dropping the mantissa does all the halvings at once, with no loop and no logarithm. It is done
    in float32, since a TPU cannot bitcast a float64.
    """
    mantissa = jnp.finfo(jnp.float32).nmant
    word = jax.lax.bitcast_convert_type(share.astype(jnp.float32), jnp.uint32)
    exponent_only = word >> mantissa << mantissa
    power = jax.lax.bitcast_convert_type(exponent_only, jnp.float32).astype(share.dtype)
    has_rounded_up = power > share
    return jnp.where(has_rounded_up, power / 2, power)
