"""The kernel `run`: its parameters, and its steps, with a barrier wherever two of them clash."""

import collections
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxpso._fused import nodes
from jaxpso._fused.emit.arrays import Arrays, Pointer
from jaxpso._fused.emit.llvm_text import Writer, in_memory, write_literal
from jaxpso._fused.emit.memory import Memory
from jaxpso._fused.gpu import threads as of_threads
from jaxpso._fused.gpu.loops import Loops
from jaxpso._fused.gpu.packing import Packing
from jaxpso._fused.gpu.placement import Place, Placement
from jaxpso._fused.gpu.steps import (
    Access,
    Choose,
    Compute,
    Copy,
    Itinerary,
    Repeat,
    Step,
)
from jaxpso._fused.gpu.threads import WARP, Threads
from jaxpso._fused.graph import Graph
from jaxpso._fused.nodes import Node
from jaxpso._fused.schedule import Timetable

NAME = "run"
_MOST_THREADS, _BYTES_FOR_A_THREAD, _WEIGHT_OF_GLOBAL_MEMORY = 256, 384, 1 / 8
# Without a limit the assembler spends registers on constants, and then fewer blocks fit on a card.
_MOST_REGISTERS = 96


class KernelText(NamedTuple):
    """A kernel in LLVM's text.

    Attributes:
        text: a whole module.
        threads: how many a block must have.
        shared_bytes, global_bytes: the memory of one block's own, of either kind.
    """

    text: str
    threads: int
    shared_bytes: int
    global_bytes: int


def write_kernel(graph: Graph, packing: Packing) -> KernelText:
    """Return the kernel for a graph, whose arguments are packed in this way."""
    program, schedule, writer = graph.root, Timetable(graph), Writer()
    outputs = [nodes.Storage(program, view.node.shape, view.dtype) for view in program.results]
    itinerary = Itinerary(program, schedule, outputs)
    placement, arrays = Placement(itinerary), Arrays(writer, Memory())
    threads = Threads(writer, count_threads(placement))

    member = writer.let("call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()")
    arguments = [*(view.node for view in program.parameters), *outputs]
    *pointers, scratch = packing.write_pointers(writer, member, placement.global_bytes)
    arrays.pointers.update(zip(arguments, pointers, strict=True))
    shared = writer.let("addrspacecast ptr addrspace(3) @shared to ptr")
    for node, place in placement.places.items():
        memory = shared if place.is_shared else scratch.text
        arrays.pointers[node] = Pointer(memory, offset=place.start)
    _StepWriter(arrays, schedule, threads, itinerary, placement).write(itinerary.steps)

    parameters = packing.declare_parameters()
    limits = f'!"maxnreg", i32 {_MOST_REGISTERS}, !"maxntidx", i32 {threads.count}'
    lines = [
        f"@shared = internal addrspace(3) global [{placement.shared_bytes} x i8] undef, align 16",
        of_threads.DECLARATIONS,
        *writer.declarations.values(),
        f"define void @{NAME}({parameters}) {{",
        *writer.variables,
        *writer.lines,
        "ret void",
        "}",
        "!nvvm.annotations = !{!0}",
        f'!0 = !{{ptr @{NAME}, !"kernel", i32 1, {limits}}}',
    ]
    return KernelText(
        "\n".join(lines), threads.count, placement.shared_bytes, placement.global_bytes
    )


def count_threads(placement: Placement) -> int:
    """Return the threads for a block, in proportion to its memory.

    Memory limits how many blocks a multiprocessor holds, so this keeps its threads about the same.
    """
    size = placement.shared_bytes + _WEIGHT_OF_GLOBAL_MEMORY * placement.global_bytes
    return min(max(2 ** round(math.log2(size / _BYTES_FOR_A_THREAD)), WARP), _MOST_THREADS)


class _Use(NamedTuple):
    """A use of a place. One that is aligned gives the size of its entries, and any other 0."""

    place: Place
    entry_bytes: int

    def clashes_with(self, other: "_Use") -> bool:
        """Whether different threads may use one byte."""
        is_alike = self.place.start == other.place.start and self.entry_bytes == other.entry_bytes
        return self.place.overlaps(other.place) and not (is_alike and self.entry_bytes)


class _StepWriter:
    """Writes the code of steps. No use of memory is left pending across a jump."""

    def __init__(
        self,
        arrays: Arrays,
        schedule: Timetable,
        threads: Threads,
        itinerary: Itinerary,
        placement: Placement,
    ) -> None:
        self._arrays, self._writer, self._threads = arrays, arrays.writer, threads
        self._loops, self._places = Loops(arrays, schedule, threads), placement.places
        self._variables = {
            node: self._writer.hold(write_literal(0, node.dtype))
            for node in sorted(itinerary.variables, key=lambda node: node.number)
        }
        # The uses since the last barrier.
        self._reads: set[_Use] = set()
        self._writes: set[_Use] = set()

    def write(self, steps: Sequence[Step]) -> None:
        for step in steps:
            match step:
                case Compute():
                    self._write_group(step)
                case Copy():
                    self._write_copies(step)
                case Choose():
                    self._write_branch(step)
                case Repeat():
                    self._write_loop(step)
                case _:
                    self._begin(step)

    def _wait(self) -> None:
        """Write a barrier, unless no memory has been used since the last."""
        if self._reads or self._writes:
            self._threads.wait()
            self._reads, self._writes = set(), set()

    def _list_uses(self, accesses: Iterable[Access]) -> set[_Use]:
        return {_Use(self._places[each], each.dtype.itemsize * is_so) for each, is_so in accesses}

    def _begin(self, step: Step) -> None:
        """Wait for any earlier step that clashes with this one, and load its scalars."""
        reads, writes = self._list_uses(step.reads), self._list_uses(step.writes)
        earlier = (self._writes, reads | writes), (self._reads, writes)
        if any(a.clashes_with(b) for theirs, ours in earlier for a in theirs for b in ours):
            self._wait()
        self._reads |= reads
        self._writes |= writes
        for node in step.scalars:
            if node in self._variables:
                self._arrays.numbers[node] = self._variables[node].load()
            else:
                self._arrays.numbers[node] = self._writer.load(self._locate(node), node.dtype)

    def _locate(self, node: Node) -> str:
        return self._arrays.use(self._arrays.pointer(node))

    def _are_merged(self, first: Node, second: Node) -> bool:
        return first in self._places and self._places[first] is self._places.get(second)

    def _write_group(self, step: Compute) -> None:
        group = [node for node in step.group if not self._has_vanished(node, step)]
        if not group:
            return
        self._begin(step)
        match node := group[-1]:
            case nodes.Reduce():
                self._loops.write_reduction(group[:-1], node)
            case nodes.Scatter():
                self._loops.write_scatter(node)
            case _:
                written = {self._places[owner] for owner, _ in step.writes}
                views = {view: None for node in group for view in node.operands}
                overwritten = [
                    view
                    for view in views
                    if self._places.get(view.node) in written and view.node not in group
                ]
                self._loops.write_elementwise(group, overwritten)

    def _has_vanished(self, node: Node, step: Step) -> bool:
        """Whether a node is a copy from a place to itself."""
        if not isinstance(node, nodes.Write) or not node.target.is_whole:
            return False
        pair = node.target.node, node.operands[0].node
        return pair in step.copies and self._are_merged(*pair)

    def _write_copies(self, step: Copy) -> None:
        writer, arrays = self._writer, self._arrays
        copies = [pair for pair in step.copies if not self._are_merged(*pair)]
        targets = {target for target, _ in (*copies, *step.stores)}
        sources = {self._places.get(source) for _, source in copies}
        reads = [
            each
            for each in step.reads
            if not each.is_aligned or self._places[each.owner] in sources
        ]
        writes = [each for each in step.writes if each.owner in targets]
        self._begin(Step(scalars=step.scalars, reads=reads, writes=writes))

        for target, source in step.stores:
            if target in self._variables:
                self._variables[target].store(arrays.number(source))
        if stores := [pair for pair in step.stores if pair[0] not in self._variables]:
            with self._threads.share_out(1):
                for target, source in stores:
                    writer.store(self._locate(target), arrays.number(source))
        by_size = collections.defaultdict(list)
        for target, source in copies:
            by_size[math.prod(target.shape)].append((target, source))
        for size, pairs in by_size.items():
            with self._threads.share_out(size) as index:
                for pair in pairs:
                    dtype = in_memory(pair[0].dtype)
                    to, whence = (writer.advance(self._locate(n), dtype, index) for n in pair)
                    writer.store(to, writer.load(whence, dtype))

    def _jump(self, instruction: str, label: str) -> None:
        """End a basic block, and begin that with the label."""
        self._wait()
        self._writer.do(instruction)
        self._writer.label(label)

    def _write_branch(self, step: Choose) -> None:
        self._begin(step)
        name = self._writer.name("branch")
        others = " ".join(f"i32 {n}, label %{name}.{n}" for n in range(1, len(step.cases)))
        index = self._arrays.number(step.index)
        self._jump(f"switch {index}, label %{name}.0 [{others}]", f"{name}.0")
        for following, case in enumerate(step.cases, 1):
            self.write(case)
            self._jump(f"br label %{name}.{len(step.cases)}", f"{name}.{following}")

    def _write_loop(self, step: Repeat) -> None:
        name = self._writer.name("while")
        self._jump(f"br label %{name}", name)
        self.write(step.test)
        goes_on = self._arrays.number(step.goes_on)
        self._jump(f"br {goes_on}, label %{name}.body, label %{name}.end", f"{name}.body")
        self.write(step.body)
        self._jump(f"br label %{name}", f"{name}.end")
