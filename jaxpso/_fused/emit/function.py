"""The function `run`: how it is called, and its blocks, branches and loops."""

import ctypes
import re
from typing import Any, NamedTuple

from jaxpso._fused import nodes
from jaxpso._fused.emit.arrays import Arrays, Pointer
from jaxpso._fused.emit.kernels import Kernels
from jaxpso._fused.emit.llvm_text import Value, Writer, name_type, point_to
from jaxpso._fused.emit.memory import Buffer, Memory
from jaxpso._fused.graph import Graph
from jaxpso._fused.nodes import Block, Node
from jaxpso._fused.schedule import Timetable

# What stands for the size of the scratch memory in the text, until that is known.
_END_OF_SCRATCH = "SCRATCHBYTES"


class Code(NamedTuple):
    """The function `run(arguments, scratch, shared)`.

    Its `arguments` are a table of the addresses of its inputs, and then of its outputs. The table
    `shared` has the address of a pointer to each function that it calls, and then the addresses of
    its shared inputs. A function that it calls is given the rest of that table, and the scratch
    memory beyond its own.

    Attributes:
        text: its definition, and the declarations that it needs.
        scratch_bytes: how much scratch memory it needs for itself.
        buffers: the offset and the size of each array in that memory.
        links: what it says of each function that is supplied when it is launched.
        foreign: the other functions that it calls, which must live as long as it does.
    """

    text: str
    scratch_bytes: int
    buffers: list[tuple[int, int]]
    links: list[Any]
    foreign: list[Any]


def emit(graph: Graph, shared: int, register_bytes: int, has_guards: bool) -> Code:
    """Return the code of a graph, whose first few parameters are `shared`.

    Args:
        graph, shared: the program.
        register_bytes: the size of the processor's vector registers.
        has_guards: whether every array has bytes of its own, between gaps that are never written.
    """
    writer, memory, program = Writer(), Memory(), graph.root
    arrays, links = Arrays(writer, memory), list(graph.links)
    places = [("%shared", len(links) + place) for place in range(shared)]
    places += [("%arguments", place) for place in range(len(program.parameters) - shared)]
    for view, entry in zip(program.parameters, places, strict=True):
        arrays.take(view.node, writer.entry(*entry))
    schedule = Timetable(graph)
    _BlockWriter(arrays, schedule, links, register_bytes).write(program)
    memory.step += 1
    for place, view in enumerate(program.results, len(program.parameters) - shared):
        arrays.copy(view.node, writer.entry("%arguments", place))

    size = memory.keep_apart() if has_guards else memory.share()
    start = "define void @run(ptr noalias %arguments, ptr %scratch, ptr noalias %shared) #0 {"
    body = "\n".join([start, *writer.variables, *writer.lines, "ret void", "}"])
    body = re.sub(r"OFFSET(\d+)", lambda match: str(memory.buffers[int(match[1])].start), body)
    text = "\n".join([*writer.declarations.values(), body.replace(_END_OF_SCRATCH, str(size))])
    buffers = [(each.start, each.size) for each in memory.buffers]
    return Code(text, size, buffers, links, graph.foreign)


class _Carried(NamedTuple):
    """The variables for a value that a loop carries. An array has a spare, and two buffers."""

    present: str
    spare: str | None = None
    buffers: frozenset[Buffer] = frozenset()


class _BlockWriter:
    """Writes the code of blocks, one group of nodes after another."""

    def __init__(
        self, arrays: Arrays, schedule: Timetable, links: list[Any], register_bytes: int
    ) -> None:
        self._arrays, self._writer, self._memory = arrays, arrays.writer, arrays.memory
        self._schedule, self._links = schedule, links
        self._kernels = Kernels(arrays, schedule, register_bytes)

    def write(self, block: Block) -> None:
        for group in self._schedule.groups[block]:
            self._memory.step += 1
            self._write_group(group)

    def _write_group(self, group: list[Node]) -> None:
        arrays = self._arrays
        match group[-1]:
            case nodes.Map() | nodes.Lookup() | nodes.Write():
                self._kernels.write_elementwise(group)
            case nodes.Reduce() as node:
                self._kernels.write_reduction(group[:-1], node)
            case nodes.Scatter() as node:
                self._kernels.write_scatter(node)
            case nodes.Branch() as node:
                self._write_branch(node)
            case nodes.While() as node:
                self._write_loop(node)
            case nodes.Call() as node:
                self._write_call(node)
            case nodes.Storage() as node if node.reused:
                arrays.pointers[node] = arrays.pointer(node.reused)
            case nodes.Storage() as node:
                arrays.provide(node)
            case nodes.Written() as node:
                arrays.pointers[node] = arrays.pointer(node.memory)

    def _write_call(self, node: nodes.Call) -> None:
        """Call a function on the nodes that the call comes `after`, in one of two conventions.

        A routine of LAPACK's works in place, so it is given the addresses of copies, which become
        the outcomes. Any other function is called as `run` is, which `Code` describes.
        """
        writer, arrays = self._writer, self._arrays
        for outcome in node.outcomes:
            arrays.pointers[outcome] = arrays.allocate(outcome)
        outputs = [arrays.use(arrays.pointers[outcome]) for outcome in node.outcomes]
        if isinstance(node.function, ctypes.c_void_p):
            for pair in zip(node.after, outputs, strict=True):
                arrays.copy(*pair)
            function, arguments = point_to(node.function.value or 0), outputs
        else:
            table = writer.make_table([*map(arrays.address_of, node.after), *outputs])
            scratch = writer.let(f"getelementptr i8, ptr %scratch, i32 {_END_OF_SCRATCH}")
            shared = writer.let(f"getelementptr ptr, ptr %shared, i32 {len(self._links)}")
            function, arguments = self._find_function(node.function), [table, scratch, shared]
        writer.do(f"call void {function}({', '.join(f'ptr {each}' for each in arguments)})")
        for outcome, address in zip(node.outcomes, outputs, strict=True):
            if not outcome.shape:
                arrays.take(outcome, address)

    def _find_function(self, function: Any) -> str:
        cell = self._writer.entry("%shared", self._links.index(function))
        return self._writer.let(f"load ptr, ptr {cell}")

    def _describe_held(self, node: Node) -> str:
        """Return a scalar's value, or an array's address, with its type."""
        if node.shape:
            return f"ptr {self._arrays.address_of(node)}"
        return str(self._arrays.number(node))

    def _take_from(self, variable: str, node: Node, buffers: frozenset[Buffer]) -> None:
        """Let a node be what a variable holds. If it is an array, it is in one of these buffers."""
        if node.shape:
            address = self._writer.let(f"load ptr, ptr {variable}")
            self._arrays.pointers[node] = Pointer(address, buffers)
        else:
            text = self._writer.let(f"load {name_type(node.dtype)}, ptr {variable}")
            self._arrays.numbers[node] = Value(text, node.dtype)

    def _write_branch(self, node: nodes.Branch) -> None:
        """A branch. Its arrays are not copied: each outcome points to where its case left it."""
        writer, name = self._writer, self._writer.name("branch")
        live = [outcome for outcome in node.outcomes if outcome in self._schedule.live]
        variables = [writer.variable("ptr" if o.shape else name_type(o.dtype)) for o in live]
        others = " ".join(f"i32 {n}, label %{name}.{n}" for n in range(1, len(node.cases)))
        writer.do(f"switch {self._arrays.number(node.index)}, label %{name}.0 [{others}]")
        for number, case in enumerate(node.cases):
            writer.label(f"{name}.{number}")
            self.write(case)
            for outcome, variable in zip(live, variables, strict=True):
                writer.do(f"store {self._describe_held(outcome.sources[number])}, ptr {variable}")
            writer.do(f"br label %{name}.end")
        writer.label(f"{name}.end")
        for outcome, variable in zip(live, variables, strict=True):
            pointers = [self._arrays.pointer(each) for each in outcome.sources if each.shape]
            self._take_from(variable, outcome, frozenset().union(*(p.buffers for p in pointers)))

    def _write_loop(self, node: nodes.While) -> None:
        writer, arrays, name = self._writer, self._arrays, self._writer.name("while")
        carried = [self._begin_carrying(view.node) for view in node.first]
        presents, spares, results = (
            nodes.list_nodes(views)
            for views in (node.test.parameters, node.body.parameters, node.body.results)
        )
        self._memory.step += 1
        first_step = self._memory.step
        writer.do(f"br label %{name}")
        writer.label(name)
        for place, each in enumerate(carried):
            self._take_from(each.present, presents[place], each.buffers)
            self._take_from(each.present, node.outcomes[place], each.buffers)
            if each.spare:
                self._take_from(each.spare, spares[place], each.buffers)
                for maker in _find_makers(results[place], node.body):
                    arrays.pointers.setdefault(maker, arrays.pointer(spares[place]))
        self.write(node.test)
        goes_on = arrays.number(node.test.results[0].node)
        writer.do(f"br {goes_on}, label %{name}.body, label %{name}.end")
        writer.label(f"{name}.body")
        self.write(node.body)
        self._memory.step += 1
        for arguments in zip(carried, presents, spares, results, strict=True):
            self._carry_on(*arguments)
        writer.do(f"br label %{name}")
        writer.label(f"{name}.end")
        self._memory.end_loop(first_step)

    def _begin_carrying(self, first: Node) -> _Carried:
        writer, arrays = self._writer, self._arrays
        if not first.shape:
            value = arrays.number(first)
            return _Carried(writer.variable(value.type, value.text))
        present, spare = arrays.allocate(first), arrays.allocate(first)
        arrays.copy(first, arrays.use(present))
        variables = [writer.variable("ptr", arrays.use(each)) for each in (present, spare)]
        return _Carried(variables[0], variables[1], present.buffers | spare.buffers)

    def _carry_on(self, carried: _Carried, present: Node, spare: Node, following: Node) -> None:
        """Make a body's result the present value. An array's buffers swap, unless it stays put."""
        writer, arrays = self._writer, self._arrays
        if not carried.spare:
            writer.do(f"store {arrays.number(following)}, ptr {carried.present}")
            return
        old, new = arrays.address_of(present), arrays.address_of(spare)
        is_written = isinstance(following, nodes.Write)
        source = new if is_written else arrays.address_of(following)
        with writer.only_if("true" if is_written else writer.let(f"icmp ne ptr {source}, {old}")):
            if not is_written:
                with writer.only_if(writer.let(f"icmp ne ptr {source}, {new}")):
                    arrays.copy(following, new)
            writer.do(f"store ptr {new}, ptr {carried.present}")
            writer.do(f"store ptr {old}, ptr {carried.spare}")


def _find_makers(result: Node, body: Block) -> list[Node]:
    """Nodes that may become a result of a loop's body, and so are best made in its spare buffer.

    At most one of them is made in any iteration.
    """
    sources = result.sources if isinstance(result, nodes.Output) else [result]
    memories = [each.memory if isinstance(each, nodes.Written) else each for each in sources]
    new: list[Node] = [n for n in memories if isinstance(n, nodes.Storage) and not n.reused]
    new += [n for n in memories if isinstance(n, nodes.Map)]
    in_the_body = [node for node in new if node.block is body]
    return in_the_body[:1] or [node for node in new if node.block.parent is body]
