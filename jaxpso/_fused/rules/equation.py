"""What a rule is given."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpso._fused.graph import Graph
from jaxpso._fused.nodes import (
    Block,
    Map,
    Node,
    Parameter,
    Shape,
    StridedView,
    Unsupported,
    needs_of,
)


class Equation(NamedTuple):
    """One equation of a jaxpr, of which some output is not empty.

    Attributes:
        graph: in which its nodes are to be made.
        primitive, inputs, parameters: its own.
        types: the shape and the type of each output.
        call: translates a jaxpr for some inputs.
        call_function: traces a JAX function for some inputs, and translates that.
    """

    graph: Graph
    primitive: Any
    inputs: list[StridedView]
    parameters: Mapping[str, Any]
    types: list[tuple[Shape, np.dtype]]
    call: Callable[[Any, Sequence[StridedView]], list[StridedView]]
    call_function: Callable[..., list[StridedView]]

    @property
    def shape(self) -> Shape:
        """The shape of its first output."""
        return self.types[0][0]

    @property
    def dtype(self) -> np.dtype:
        """The type of its first output."""
        return self.types[0][1]

    def combiner(self, jaxpr: Any, dtypes: Sequence[np.dtype]) -> Block:
        """Return the block for a jaxpr that takes two lists of scalars of these types,
        and gives one.
        """
        graph = self.graph
        with graph.inside(Block(graph.block)) as block:
            parameters = [graph.parameter((), dtype) for dtype in [*dtypes, *dtypes]]
            block.results = [graph.dense(view) for view in self.call(jaxpr, parameters)]
        if any(node.shape or not isinstance(node, Map) for node in _made_in(block)):
            raise Unsupported("a reduction or a scatter by a function that is not elementwise")
        return block


def _made_in(block: Block) -> set[Node]:
    """Return the nodes that a block computes for its results."""
    found: set[Node] = set()
    waiting = list(needs_of(block.results))
    while waiting:
        node = waiting.pop()
        if node.block is block and node not in found and not isinstance(node, Parameter):
            found.add(node)
            waiting += (needed for needed, _ in node.needs())
    return found


Rule = Callable[[Equation], StridedView | Sequence[StridedView]]
