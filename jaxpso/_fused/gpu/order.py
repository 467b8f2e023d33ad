"""An order of a block's groups that needs less memory than the timetable's own.

The timetable computes each node as late as it can. A small result that is read from a large array,
such as the best particle, then keeps that array alive to the end. Here it is read out early.
"""

import math

from jaxpso._fused import nodes
from jaxpso._fused.nodes import Block, Node
from jaxpso._fused.schedule import Timetable

_MOST_ENTRIES_OF_A_SMALL_ARRAY = 128


def order_groups(schedule: Timetable, block: Block) -> list[list[Node]]:
    """Return the groups, with each small reader of a large array just after what it waits for."""
    groups, needs = schedule.groups[block], schedule.list_needs(block)
    # For each group, the last of the large ones among it and all that it depends on.
    anchors: list[int] = []
    turns: list[int] = []
    for place, group in enumerate(groups):
        anchor = max((anchors[needed] for needed in needs[place]), default=-1)
        anchors.append(place if _is_large(group) else anchor)
        reads_a_large_array = any(_has_many(v.node.shape) for n in group for v in n.views())
        turns.append(anchors[place] if reads_a_large_array else place)
    for place in reversed(range(len(groups))):
        for needed in needs[place]:
            turns[needed] = min(turns[needed], turns[place])
    return [groups[place] for place in sorted(range(len(groups)), key=turns.__getitem__)]


def _has_many(shape: nodes.Shape) -> bool:
    return math.prod(shape) > _MOST_ENTRIES_OF_A_SMALL_ARRAY


def _is_large(group: list[Node]) -> bool:
    """Whether a group takes much memory, or may do so."""
    match last := group[-1]:
        case nodes.Branch() | nodes.While():
            return True
        case nodes.Reduce():
            return _has_many(last.outcomes[0].shape)
        case nodes.Parameter() | nodes.Constant() | nodes.Output() | nodes.Written():
            return False
    return _has_many(last.shape)
