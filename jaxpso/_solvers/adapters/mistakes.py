"""The usual mistakes in an algorithm's methods, and their remedies."""

import contextlib
import dataclasses
import pickle
import random
from collections.abc import Iterator

import jax
import numpy as np


@contextlib.contextmanager
def explain_errors(method: str) -> Iterator[None]:
    """Within this a method is traced. Its error gets a note with the remedy, if one is known."""
    before = _read_global_generators()
    try:
        yield
    except Exception as error:
        if remedy := _find_remedy(error):
            error.add_note(f"In {method}: {remedy}.")
        raise
    if _read_global_generators() != before:
        raise ValueError(
            f"{method} draws from NumPy's or Python's random numbers. It is traced once, so every"
            " run and generation gets the same draw: use jax.random, with the key"
        )


def _read_global_generators() -> bytes:
    return pickle.dumps((np.random.get_state(), random.getstate()))


def _find_remedy(error: Exception) -> str | None:
    if isinstance(error, dataclasses.FrozenInstanceError):
        return "an algorithm cannot change, so keep that in the state"
    if "'Ramp'" in str(error):
        return "call a Ramp with the share of the run that has passed, to get its value"
    if isinstance(error, jax.errors.JAXTypeError) or "concrete values" in str(error):
        return (
            "the state and the numeric fields are traced. Declare a field that sets a shape with"
            " jaxpso.swarm.static, and write jnp.where in place of `if`"
        )
    return None
