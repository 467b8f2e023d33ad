"""A jaxpr's operations on slots, which are numbers that stand for its variables."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple


@dataclasses.dataclass(frozen=True)
class Operation:
    """One operation on numbered slots. `bodies` are those of a loop or a branch."""

    operation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple["Body", ...]
    equation: Any = dataclasses.field(compare=False)


class Body(NamedTuple):
    """Some steps in order, with the slots that they are given and those that they give back."""

    inputs: tuple[int, ...]
    steps: tuple[Operation, ...]
    outputs: tuple[int, ...]


def last_uses(steps: Sequence[Any], outputs: Sequence[int]) -> dict[int, int]:
    """For each slot, the index of the last step that reads it; for an output, one past the end."""
    last_use = {slot: index for index, step in enumerate(steps) for slot in step.inputs}
    return last_use | dict.fromkeys(outputs, len(steps))
