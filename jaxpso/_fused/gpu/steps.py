"""A timetable as a list of steps, each with the memory that it reads and writes.

A value passes into a loop, and out of a loop or a branch, as a copy. So every array has one fixed
address, and none takes a register. `placement.py` then makes most of those copies vanish.

A scalar stays in its register until the next branch or loop. If it is needed beyond that, it is
saved in memory, since a large program has far more scalars than a thread has registers.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxpso._fused import nodes
from jaxpso._fused.gpu.order import order_groups
from jaxpso._fused.nodes import Block, Node, StridedView, Unsupported
from jaxpso._fused.schedule import Timetable

# An innermost loop keeps the scalars that it carries in registers, if it has at most this many.
_MOST_SCALARS_IN_REGISTERS = 6


class Access(NamedTuple):
    """A use of a node's memory.

    Attributes:
        owner: the node that the memory belongs to.
        is_aligned: whether each thread uses just the entries that a loop over all would give it.
    """

    owner: Node
    is_aligned: bool


@dataclasses.dataclass(eq=False, kw_only=True)
class Step:
    """Some work that needs no barrier within it. A plain `Step` has no code.

    Attributes:
        scalars: those that it loads into registers first.
        reads, writes: of the block's own memory. Inputs, outputs and constants are left out.
        replaced: the owners whose earlier entries are not needed.
        copies: pairs of a target and a source that it copies whole, from memory to memory.
    """

    scalars: list[Node] = dataclasses.field(default_factory=list)
    reads: list[Access] = dataclasses.field(default_factory=list)
    writes: list[Access] = dataclasses.field(default_factory=list)
    replaced: list[Node] = dataclasses.field(default_factory=list)
    copies: list[tuple[Node, Node]] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class Compute(Step):
    """One of the timetable's groups."""

    group: list[Node]


@dataclasses.dataclass(eq=False)
class Copy(Step):
    """Nothing but `copies`, and `stores`: pairs of a target and a scalar that is in a register."""

    stores: list[tuple[Node, Node]] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class Choose(Step):
    """One of some lists of steps, by a scalar `index`."""

    index: Node
    cases: list[list[Step]] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class Repeat(Step):
    """A loop. The last of the steps of its `test` loads the scalar that says if it `goes_on`."""

    test: list[Step]
    goes_on: Node
    body: list[Step]


class Itinerary:
    """The steps of a whole program, which ends by copying its results to some `outputs`.

    Attributes:
        steps: in order.
        owners: for each node in the block's own memory, the node that this memory belongs to.
        variables: the scalars that loops carry in registers.
    """

    def __init__(self, program: Block, schedule: Timetable, outputs: Sequence[Node]) -> None:
        self.owners: dict[Node, Node] = {}
        self.variables: set[Node] = set()
        self._schedule = schedule
        self._external = {*outputs, *nodes.list_nodes(program.parameters)}
        # The step that will save scalars before the next jump; and that step for each scalar.
        self._saving = Copy()
        self._savings: dict[Node, Copy] = {}
        self.steps = self._list_steps(program)
        self.steps.append(self._copy(zip(outputs, nodes.list_nodes(program.results), strict=True)))

    def _list_steps(self, block: Block) -> list[Step]:
        """Return a block's steps. Its last scalars stay in registers, for the caller's steps."""
        steps: list[Step] = []
        self._saving = Copy()
        for group in order_groups(self._schedule, block):
            match node := group[-1]:
                case nodes.Map() | nodes.Lookup() | nodes.Write():
                    steps.append(self._compute_elementwise(group))
                case nodes.Reduce() | nodes.Scatter():
                    steps.append(self._combine(group, node))
                case nodes.Branch():
                    steps += [self._saving, self._choose(node)]
                case nodes.While():
                    steps += [self._saving, *self._repeat(node)]
                case nodes.Storage() if node.reused:
                    self.owners[node] = self.owners[node.reused]
                case nodes.Storage():
                    self.owners[node] = node
                    steps.append(Step(replaced=[node]))
                case nodes.Written():
                    self.owners[node] = self.owners[node.memory]
                case nodes.Call():
                    raise Unsupported("a call of LAPACK or of Python, on a GPU")
        return [*steps, self._saving]

    def _read(self, step: Step, node: Node, is_aligned: bool) -> None:
        """Note that a step reads a node from memory. A scalar is then saved, if it was not yet."""
        if node in self._savings and node not in self.owners:
            self._savings[node].stores.append((node, node))
            self._write(self._savings[node], node, is_whole=True)
        if node not in self._external and not isinstance(node, nodes.Constant):
            step.reads.append(Access(self.owners[node], is_aligned))

    def _write(self, step: Step, node: Node, is_whole: bool) -> None:
        """Note that a step writes a node: all of it, entry for entry, if it `is_whole`."""
        if node not in self._external:
            owner = self.owners.setdefault(node, node)
            step.writes.append(Access(owner, is_whole))
            step.replaced += [owner] * is_whole

    def _is_in_a_register(self, node: Node) -> bool:
        is_a_literal = isinstance(node, nodes.Constant) and not node.shape
        return is_a_literal or self._savings.get(node) is self._saving

    def _load(self, step: Step, scalars: Iterable[Node]) -> None:
        """Note that every thread needs some scalars for a step."""
        for node in scalars:
            if not self._is_in_a_register(node) and node not in step.scalars:
                step.scalars.append(node)
                self._read(step, node, is_aligned=False)

    def _read_view(self, step: Step, view: StridedView, is_aligned: bool = False) -> None:
        self._load(step, (scalar for scalar, _ in view.shifts))
        if view.node.shape:
            self._read(step, view.node, is_aligned)
        else:
            self._load(step, [view.node])

    def _compute_elementwise(self, group: list[Node]) -> Compute:
        step, inside = Compute(group), set(group)
        for node in group:
            for view in node.operands:
                if view.node not in inside:
                    self._read_view(step, view, bool(view.shape) and view.is_whole)
            if isinstance(node, nodes.Lookup):
                self._read_view(step, node.table)
            if isinstance(node, nodes.Write):
                source, target = node.operands[0], node.target
                self._load(step, (scalar for scalar, _ in target.shifts))
                self._write(step, target.node, target.is_whole)
                if target.is_whole and source.is_whole and source.node in self.owners:
                    step.copies += [(target.node, source.node)] * (source.node not in inside)
            elif not node.shape:
                self._savings[node] = self._saving
            elif node in self._schedule.stored:
                self._write(step, node, is_whole=True)
        return step

    def _combine(self, group: list[Node], last: nodes.Reduce | nodes.Scatter) -> Compute:
        step, inside = Compute(group), set(group)
        views = [view for node in group for view in node.views()]
        if isinstance(last.combiner, Block):
            combining = [node for each in self._schedule.groups[last.combiner] for node in each]
            views += [*last.combiner.results, *(v for node in combining for v in node.operands)]
            inside.update(combining)
        for view in views:
            if view.node not in inside:
                self._read_view(step, view)
        if isinstance(last, nodes.Scatter):
            self._write(step, last.target.node, is_whole=False)
            return step
        self._load(step, last.initial)
        for outcome in last.outcomes:
            if outcome.shape:
                self._write(step, outcome, is_whole=False)
                step.replaced.append(outcome)
            else:
                self._savings[outcome] = self._saving
        return step

    def _copy(self, pairs: Iterable[tuple[Node, Node]]) -> Copy:
        step = Copy()
        for target, source in pairs:
            self._write(step, target, is_whole=True)
            if self._is_in_a_register(source) or not self.variables.isdisjoint([target, source]):
                self._load(step, [source])
                step.stores.append((target, source))
            else:
                self._read(step, source, is_aligned=True)
                step.copies.append((target, source))
        return step

    def _choose(self, node: nodes.Branch) -> Choose:
        step = Choose(node.index)
        self._load(step, [node.index])
        live = [outcome for outcome in node.outcomes if outcome in self._schedule.live]
        for number, case in enumerate(node.cases):
            steps = self._list_steps(case)
            step.cases.append([*steps, self._copy((each, each.sources[number]) for each in live)])
        self._saving = Copy()
        return step

    def _repeat(self, node: nodes.While) -> Iterator[Step]:
        """Give a loop, between the copies into it and out of it.

        A body's results go by way of the spares, since one may be the old value of another.
        """
        presents, spares = (
            nodes.list_nodes(node.test.parameters),
            nodes.list_nodes(node.body.parameters),
        )
        scalars = [each for each in (*presents, *spares) if not each.shape]
        if len(scalars) <= 2 * _MOST_SCALARS_IN_REGISTERS and not self._has_loops(node.body):
            self.variables.update(scalars)
            self._external.update(scalars)
        yield self._copy(zip(presents, nodes.list_nodes(node.first), strict=True))
        test, goes_on = [*self._list_steps(node.test), Step()], node.test.results[0].node
        self._load(test[-1], [goes_on])
        body = self._list_steps(node.body)
        following = zip(spares, nodes.list_nodes(node.body.results), strict=True)
        body.append(self._copy(pair for pair in following if not isinstance(pair[1], nodes.Write)))
        body.append(self._copy(zip(presents, spares, strict=True)))
        yield Repeat(test, goes_on, body)
        self._saving = Copy()
        ends = zip(node.outcomes, presents, strict=True)
        yield self._copy(pair for pair in ends if pair[0] in self._schedule.live)

    def _has_loops(self, block: Block) -> bool:
        lasts = [group[-1] for group in self._schedule.groups[block]]
        cases = (case for node in lasts if isinstance(node, nodes.Branch) for case in node.cases)
        is_a_loop = (isinstance(node, nodes.While) for node in lasts)
        return any(is_a_loop) or any(map(self._has_loops, cases))


def walk(steps: Iterable[Step], depth: int = 0) -> Iterator[tuple[Step, int]]:
    """Give every step, with the number of loops around it."""
    for step in steps:
        yield step, depth
        if isinstance(step, Choose):
            for case in step.cases:
                yield from walk(case, depth)
        elif isinstance(step, Repeat):
            yield from walk([*step.test, *step.body], depth + 1)
