"""Calls, branches and loops."""

import functools

from jaxpso._fused import nodes
from jaxpso._fused.graph import Graph
from jaxpso._fused.nodes import BOOLEAN, INDEX, Block, StridedView, Unsupported
from jaxpso._fused.rewrites import loops
from jaxpso._fused.rules.equation import Equation, Rule

# The parameter that has the jaxpr of each kind of call. Its other rules do not concern a compiler.
_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def _call(parameter: str, equation: Equation) -> list[StridedView]:
    return equation.call(equation.parameters[parameter], equation.inputs)


def _linear_solve(equation: Equation) -> list[StridedView]:
    # The inputs are the constants of four jaxprs, of which the third solves; and the right side.
    lengths = equation.parameters["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    inputs = [*equation.inputs[first : first + lengths.solve], *equation.inputs[sum(lengths) :]]
    return equation.call(equation.parameters["jaxprs"].solve, inputs)


def _platform_index(equation: Equation) -> StridedView:
    platforms = equation.parameters["platforms"]
    own = [place for place, names in enumerate(platforms) if names is None or "cpu" in names]
    if not own:
        raise Unsupported("code that has no branch for a CPU")
    return equation.graph.constant(own[0], INDEX)


def _branch(equation: Equation) -> list[StridedView]:
    """Translate `cond` into a `Branch` with a block for each case, unless the case is known.

    An output that is the same view in every case passes round the branch, and so is never copied.
    """
    graph, jaxprs = equation.graph, equation.parameters["branches"]
    index, inputs = graph.clamp(equation.inputs[0], len(jaxprs) - 1), equation.inputs[1:]
    if len(jaxprs) == 1 or index.number is not None:
        return equation.call(jaxprs[int(index.number or 0)], inputs)
    chooser, cases, returned = graph.scalar(index), [], []
    for jaxpr in jaxprs:
        with graph.inside(Block(graph.block)) as case:
            returned.append(equation.call(jaxpr, inputs))
            case.results = [graph.dense(view) for view in returned[-1]]
        cases.append(case)
    node = nodes.Branch(graph.block, (), INDEX, chooser, cases, after=(chooser,))
    outputs = []
    for case in cases:
        case.owner = node
    for place, first in enumerate(cases[0].results):
        if all(views[place] == returned[0][place] for views in returned):
            outputs.append(returned[0][place])
            continue
        sources = tuple(case.results[place].node for case in cases)
        shape = nodes.squeeze(first.shape)
        node.outcomes.append(nodes.Output(graph.block, shape, first.dtype, sources, after=(node,)))
        outputs.append(node.outcomes[-1].view(first.shape))
    return outputs


def _loop(equation: Equation) -> list[StridedView]:
    """Translate `while`. Its inputs are the test's constants, the body's, and what it carries."""
    graph, parameters = equation.graph, equation.parameters
    body_start, carry_start = parameters["cond_nconsts"], len(equation.inputs) - len(equation.types)
    body_jaxpr, fixed = parameters["body_jaxpr"], equation.inputs[:carry_start]
    first = [graph.dense(view) for view in equation.inputs[carry_start:]]
    with graph.inside(Block(graph.block, repeats=True)) as test:
        carried = [graph.parameter(view.shape, view.dtype) for view in first]
        (goes_on,) = equation.call(parameters["cond_jaxpr"], [*fixed[:body_start], *carried])
        # Under `vmap` each member has its own condition, and waits once that is false.
        is_batched, no = bool(goes_on.shape), graph.constant(False)
        (any_goes_on,) = graph.reduce("or", [goes_on], [no], range(len(goes_on.shape)))
        test.results = [graph.dense(any_goes_on)]
        with graph.inside(Block(test)) as body:
            following = equation.call(body_jaxpr, [*fixed[body_start:], *carried])
            for new, old in zip(following, carried, strict=True):
                new = _where(graph, goes_on, new, old) if is_batched else new
                body.results.append(_carry_on(graph, new, graph.parameter(new.shape, new.dtype)))
    needed = nodes.needs_of([*first, *test.parameters, *test.results, *body.results])
    node = nodes.While(graph.block, (), BOOLEAN, first, test, body, after=needed)
    test.owner = body.owner = node
    for view in carried:
        node.outcomes.append(nodes.Output(graph.block, view.node.shape, view.dtype, after=(node,)))
    return [each.view(view.shape) for each, view in zip(node.outcomes, carried, strict=True)]


def _where(graph: Graph, mask: StridedView, new: StridedView, old: StridedView) -> StridedView:
    """`new` where a mask over the leading axes holds, and else `old`."""
    return graph.map("select", mask.put_axes(range(len(mask.shape)), len(new.shape)), new, old)


def _carry_on(graph: Graph, value: StridedView, spare: StridedView) -> StridedView:
    """Return a body's result for a carried value: the value, or a write of it into its spare.

    An array that is in memory already may be the present one, which then needs no copy.
    """
    node = value.node
    is_in_memory = isinstance(node, nodes.Parameter | nodes.Output | nodes.Written)
    if value.size <= 1 or (is_in_memory and graph.dense(value).node is node):
        return graph.dense(value)
    return graph.write(spare, value).view()


def _scan(equation: Equation) -> list[StridedView]:
    # What it stacks has one more axis outside its body than inside.
    jaxpr = equation.parameters["jaxpr"]
    pairs = zip(equation.types, jaxpr.out_avals, strict=True)
    carried = sum(len(shape) == aval.ndim + loops.is_a_key(aval) for (shape, _), aval in pairs)
    options = {name: equation.parameters[name] for name in ("jaxpr", "length", "reverse")}
    return equation.call_function(loops.scan, *equation.inputs, carried=carried, **options)


RULES: dict[str, Rule] = {
    **{name: functools.partial(_call, parameter) for name, parameter in _CALLS.items()},
    "custom_linear_solve": _linear_solve,
    "platform_index": _platform_index,
    "cond": _branch,
    "while": _loop,
    "scan": _scan,
}
