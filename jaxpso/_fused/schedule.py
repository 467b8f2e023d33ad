"""Which nodes share a loop, and the order of the loops. Each node is computed as late as it can be.

A node's *stage* counts back from the end of its block. Within a stage come first the scalars, then
one loop for each shape of elementwise work, and then the nodes that stand alone.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

from jaxpso._fused import nodes
from jaxpso._fused.graph import Graph
from jaxpso._fused.in_place import reuse_memory
from jaxpso._fused.nodes import Block, Node

_SCALARS, _ELEMENTWISE, _ALONE = range(3)


class _Place(NamedTuple):
    """A group of nodes within a block. Groups run in the order of their places."""

    negated_stage: int
    kind: int
    name: tuple[int, ...]


class _Use(NamedTuple):
    """A node that needs another, and whether it reads that whole, entry for entry."""

    user: Node
    is_aligned: bool


class Timetable:
    """The order of the work for some outputs.

    Attributes:
        groups: for each block, its groups in order. The nodes of a group share one loop.
        live: the nodes that the outputs need.
        stored: those that are read outside their own groups, and so need memory.
    """

    def __init__(self, graph: Graph) -> None:
        outputs = [view.node for view in graph.root.results]
        users = {node: [use.user for use in uses] for node, uses in _find_uses(outputs).items()}
        reuse_memory(graph.copies, users)
        self._uses = _find_uses(outputs)
        self.live, self._outputs = set(self._uses), set(outputs)
        # For each node, the storage that takes over some memory which it reads.
        self._successors = collections.defaultdict(list)
        for node in self.live:
            for reader in node.readers if isinstance(node, nodes.Storage) else ():
                self._successors[_find_stand_in(reader, node.block)].append(node)
        self._places: dict[Node, _Place] = {}
        ordered = sorted(self.live, key=lambda node: node.number)
        for node in reversed(ordered):
            self._places[node] = self._place(node)
        self._join_loops(ordered)
        self.stored = {node for node in ordered if self._is_stored(node)}
        self.groups: dict[Block, list[list[Node]]] = collections.defaultdict(list)
        for group in self._find_groups(ordered):
            self.groups[group[0].block].append(group)

    def list_needs(self, block: Block) -> list[set[int]]:
        """For each of a block's groups, return the places of those that must come before it."""
        groups = self.groups[block]
        places = {node: place for place, group in enumerate(groups) for node in group}
        needs: list[set[int]] = [set() for _ in groups]
        for node, place in places.items():
            if isinstance(node, nodes.Parameter | nodes.Constant):
                continue
            users = (use.user for use in self._uses_in_its_block(node))
            for user in *users, *self._successors[node]:
                needs[places[user]] |= {place} - {places[user]}
        return needs

    def _find_groups(self, ordered: list[Node]) -> list[list[Node]]:
        by_place = collections.defaultdict(list)
        for node in ordered:
            by_place[self._places[node], node.block].append(node)
        return [by_place[key] for key in sorted(by_place, key=lambda pair: pair[0])]

    def _join_loops(self, ordered: list[Node]) -> None:
        """Move each loop into the last one that it waits for, if it reads that entry for entry."""
        for group in self._find_groups(ordered):
            own, block = self._places[group[0]], group[0].block
            if own.kind != _ELEMENTWISE:
                continue
            needs = [
                (self._places[needed], not is_aligned)
                for node in group
                for needed, is_aligned in node.needs()
                if needed.block is block
                and not isinstance(needed, nodes.Parameter | nodes.Constant)
            ]
            last, must_be_whole = max(
                (pair for pair in needs if pair[0] != own), default=(own, True)
            )
            if not must_be_whole and last[1:] == own[1:]:
                self._places.update(dict.fromkeys(group, last))

    def _is_stored(self, node: Node) -> bool:
        uses = self._uses_in_its_block(node)
        is_used_outside = node in self._outputs or len(uses) < len(self._uses[node])
        own = self._places[node]
        return is_used_outside or any(not u.is_aligned or self._places[u.user] != own for u in uses)

    def _place(self, node: Node) -> _Place:
        uses = self._uses_in_its_block(node)
        places = {self._places[use.user] for use in uses}
        latest = min((self._places[s].negated_stage - 1 for s in self._successors[node]), default=0)
        is_elementwise = isinstance(node, nodes.Map | nodes.Lookup | nodes.Write)
        if is_elementwise and not node.shape and not isinstance(node, nodes.Write):
            return _Place(min([latest, *(place.negated_stage for place in places)]), _SCALARS, ())
        is_used_outside = node in self._outputs or len(uses) < len(self._uses[node])
        is_aligned = all(use.is_aligned for use in uses)
        is_for_one_group = is_aligned and len(places) == 1 and not is_used_outside
        if is_elementwise and is_for_one_group and min(places).negated_stage <= latest:
            return places.pop()

        def latest_stage_for(use: _Use) -> int:
            theirs = self._places[use.user]
            can_share = is_elementwise and use.is_aligned and theirs.kind == _ELEMENTWISE
            return theirs.negated_stage - (not can_share)

        stage = min([latest, *map(latest_stage_for, uses)])
        if is_elementwise:
            return _Place(stage, _ELEMENTWISE, node.shape)
        return _Place(stage, _ALONE, (node.number,))

    def _uses_in_its_block(self, node: Node) -> list[_Use]:
        """Return a node's uses, where one inside a loop or a branch counts as a use by that.

        It leaves out those as a result of the block, and those in the body of a loop that it tests.
        """
        uses = []
        for user, is_aligned in self._uses[node]:
            stand_in = _find_stand_in(user, node.block)
            if stand_in:
                can_fuse = stand_in is user and not isinstance(user, nodes.Scatter)
                uses.append(_Use(stand_in, is_aligned and can_fuse))
        return uses


def _find_stand_in(node: Node, block: Block) -> Node | None:
    """Return a node if it is in this block, or else the loop or branch there that contains it."""
    if node.block is block:
        return node
    path, depth = node.block.path, len(block.path)
    owner = path[depth].owner if len(path) > depth else None
    return owner if owner and owner.block is block else None


def _find_uses(outputs: Sequence[Node]) -> dict[Node, list[_Use]]:
    """Return the uses of every node that the outputs need."""
    uses: dict[Node, list[_Use]] = {node: [] for node in outputs}
    waiting = list(uses)
    while waiting:
        node = waiting.pop()
        needs = [(needed, _Use(node, is_aligned)) for needed, is_aligned in node.needs()]
        if isinstance(node, nodes.Output):
            needs += [(source, _Use(node.after[0], False)) for source in node.sources]
        for needed, use in needs:
            if needed not in uses:
                uses[needed] = []
                waiting.append(needed)
            uses[needed].append(use)
    return uses
