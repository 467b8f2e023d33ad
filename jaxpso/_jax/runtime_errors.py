"""The errors that Equinox, diffrax and `checkify` raise at run time, turned into failed points.

Equinox raises by a callback in a branch, and `checkify` by a primitive of its own. Either would end
a whole batch. So a function's jaxpr is evaluated with a flag in their place, which passes through
its loops and branches, and its outputs are NaN where the flag is set.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from jaxpso._core.batching import max_over_batch
from jaxpso._fused.rules.calls import OF_EQUINOX
from jaxpso._jax import control_flow, jaxprs
from jaxpso._jax.custom_rules import find_varied, fix_others, push_forward, refuse_derivative

T = TypeVar("T")
_Outcome: TypeAlias = tuple[Any, jax.Array]
"""Some outputs, and whether an error was met on the way to them."""

# Lineax, by which diffrax's implicit solvers solve, raises from inside this primitive.
_LINEAR_SOLVE = "linear_solve"
# Equinox's primitives make the members of a batch share their decisions. Their definitions in plain
# JAX do not, so with those one point's failure cannot touch another.
_REPLACED_BY_DEFINITION = *OF_EQUINOX, _LINEAR_SOLVE
# Second derivatives then come from differences.
_RULE_IS_LOST = "a custom rule that may raise an error has first derivatives only"


def is_equinox_error(equation: JaxprEqn) -> bool:
    """Whether an equation is one of the callbacks by which Equinox raises an error."""
    callback = getattr(equation.params.get("callback"), "callback_func", None)
    return getattr(callback, "__module__", None) == "equinox._errors"


def _raises(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ("check", _LINEAR_SOLVE) or is_equinox_error(equation)


def may_raise(traced: ClosedJaxpr) -> bool:
    """Whether a jaxpr holds such an error, at any depth."""
    return any(map(_raises, jaxprs.list_equations(*traced.eqns)))


def trace_without_errors(traced: ClosedJaxpr) -> ClosedJaxpr:
    """Return the jaxpr that is run in place of this one. It has no derivatives."""
    return jax.make_jaxpr(functools.partial(_evaluate, traced))(*traced.in_avals)


def fail_instead_of_raising(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, whose floats are all NaN if it meets such an error.

    Its derivatives follow the function's own rules, and do not raise either.
    """
    leaves, structure = jax.tree.flatten(arguments)
    traced, shapes = jax.make_jaxpr(
        lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), return_shape=True
    )(*leaves)
    give_rule = _give_reverse_rule if _needs_reverse_mode(traced) else _give_forward_rule
    return jax.tree.unflatten(jax.tree.structure(shapes), give_rule(jaxpr_as_fun(traced))(*leaves))


def _needs_reverse_mode(traced: ClosedJaxpr) -> bool:
    """Whether a jaxpr has no forward mode, or one that could not be transposed once it is caught.

    The latter is so if its derivative calls Lineax. Then forward mode is only the last resort.
    """
    if jaxprs.holds("custom_vjp_call", traced):
        return True

    def trace_pull_back(*inputs: Any) -> Any:
        floats = [place for place, each in enumerate(inputs) if jaxprs.is_float(each)]
        outputs, pull_back = jax.vjp(*fix_others(jaxpr_as_fun(traced), inputs, floats))
        return pull_back(list(map(zero_from_primal, outputs)))

    try:
        return jaxprs.holds(_LINEAR_SOLVE, jax.make_jaxpr(trace_pull_back)(*traced.in_avals))
    except Exception:  # JAX and Equinox have many ways to say that there is no reverse mode.
        return False


def _give_forward_rule(function: Callable[..., Any]) -> Callable[..., Any]:
    caught = jax.custom_jvp(lambda *leaves: _spoil(*_catch(function, *leaves)))

    @functools.partial(caught.defjvp, symbolic_zeros=True)
    def differentiate(leaves: Any, tangents: Any) -> Any:
        (outputs, changes), has_failed = _catch(
            push_forward, function, leaves, find_varied(tangents)
        )
        return _spoil(outputs, has_failed), changes

    return caught


def _give_reverse_rule(function: Callable[..., Any]) -> Callable[..., Any]:
    caught = jax.custom_vjp(lambda *leaves: _spoil(*_catch(function, *leaves)))

    def run_forwards(*primals: Any) -> Any:
        leaves = [each.value for each in primals]
        varied = [place for place, each in enumerate(primals) if each.perturbed]
        (outputs, pull_back), has_failed = _catch(jax.vjp, *fix_others(function, leaves, varied))
        return _spoil(outputs, has_failed), (pull_back, [None] * len(leaves))

    def run_backwards(saved: Any, cotangents: Any) -> Any:
        pull_back, zeros = saved
        cotangents = jax.tree.map(_instantiate, cotangents)
        (found,) = _spoil(*_catch(pull_back, cotangents))
        return tuple((dict(enumerate(zeros)) | found).values())

    caught.defvjp(run_forwards, run_backwards, symbolic_zeros=True)
    return caught


def _instantiate(cotangent: Any) -> Any:
    is_symbolic = type(cotangent) is SymbolicZero
    return zero_from_primal(jnp.zeros(cotangent.shape, float)) if is_symbolic else cotangent


def _spoil(outputs: Any, has_failed: jax.Array) -> Any:
    def spoil(output: jax.Array) -> jax.Array:
        return jnp.where(has_failed, jnp.nan, output) if jaxprs.is_float(output) else output

    return jax.tree.map(spoil, outputs)


def _catch(function: Callable[..., Any], *arguments: Any) -> _Outcome:
    """Call a function with a flag in place of its errors."""
    traced, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    outputs, has_failed = _evaluate(traced)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, outputs)), has_failed


def _evaluate(traced: Any, *inputs: Any) -> _Outcome:
    flags = [jnp.asarray(False)]

    def apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if not any(map(_must_change, jaxprs.list_equations(equation))):
            return jaxprs.bind(equation, operands)
        outputs, has_failed = _apply(equation, operands)
        flags.append(has_failed)
        return outputs

    return jaxprs.walk(traced, inputs, apply), functools.reduce(operator.or_, flags)


def _must_change(equation: JaxprEqn) -> bool:
    return _raises(equation) or equation.primitive.name in _REPLACED_BY_DEFINITION


def _is_a_test(equation: JaxprEqn) -> bool:
    """Whether it is the `cond` whose first branch changes nothing, and whose second raises."""
    is_a_branch = equation.primitive.name == "cond"
    return is_a_branch and any(map(is_equinox_error, equation.params["branches"][-1].eqns))


def _apply(equation: JaxprEqn, operands: list[Any]) -> _Outcome:
    """Evaluate an equation that holds an error, or a primitive of Equinox's."""
    primitive, parameters = equation.primitive, equation.params
    if _is_a_test(equation):
        return _evaluate(parameters["branches"][0], *operands[1:])[0], operands[0] != 0
    if primitive.name == "check":
        tests = jax.tree.unflatten(parameters["err_tree"], operands)._pred.values()
        return [], jnp.array([each.any() for each in tests if not parameters["debug"]]).any()
    if primitive.name in _REPLACED_BY_DEFINITION:
        outputs, has_failed = _catch(functools.partial(primitive.impl, **parameters), *operands)
        return jax.tree.leaves(outputs), has_failed
    if primitive.name == "cond":
        branches = [functools.partial(_evaluate, each) for each in parameters["branches"]]
        return jax.lax.switch(operands[0], branches, *operands[1:])
    if primitive.name == "while":
        return _apply_loop(equation, operands)
    if primitive.name == "scan":
        return _apply_scan(equation, operands)
    if not jaxprs.is_call(equation):
        return jaxprs.bind(equation, operands), jnp.asarray(False)
    (inner, *_) = jaxprs.list_inner_jaxprs(equation)
    outputs, has_failed = _evaluate(inner, *operands)
    loses_a_rule = primitive.name.startswith("custom") and not any(map(_is_a_test, inner.eqns))
    return refuse_derivative(_RULE_IS_LOST, outputs) if loses_a_rule else outputs, has_failed


def _apply_loop(equation: JaxprEqn, operands: list[Any]) -> _Outcome:
    """Evaluate a `while`, which ends at its first error."""
    (test, of_test), (body, of_body) = jaxprs.list_calls(equation, operands, in_loops=True)
    count = len(equation.outvars)

    def decide(carry: list[Any], has_failed: jax.Array) -> tuple[list[Any], jax.Array, jax.Array]:
        (goes_on,), fails_now = _evaluate(test, *of_test[: len(of_test) - count], *carry)
        return carry, goes_on, has_failed | fails_now

    def iterate(state: Any) -> Any:
        carry, goes_on, _ = state
        following, has_failed = _evaluate(body, *of_body[: len(of_body) - count], *carry)
        if goes_on.ndim:  # Under the function's own `vmap`, each member has its own condition.
            masks = (jnp.expand_dims(goes_on, range(goes_on.ndim, each.ndim)) for each in carry)
            following = list(map(jnp.where, masks, following, carry))
        return decide(following, has_failed)

    first = decide(operands[len(operands) - count :], jnp.asarray(False))
    last, _, has_failed = jax.lax.while_loop(lambda at: at[1].any() & ~at[2], iterate, first)
    return last, has_failed


def _apply_scan(equation: JaxprEqn, operands: list[Any]) -> _Outcome:
    def step(*inputs: Any) -> list[Any]:
        outputs, has_failed = _evaluate(equation.params["jaxpr"], *inputs)
        return [*outputs, has_failed]

    *outputs, flags = control_flow.apply(equation, operands, [step])
    return outputs, flags.any()


def raise_now(traced: ClosedJaxpr, inputs: Sequence[Any]) -> None:
    """Raise the error that a jaxpr meets at these inputs, if it meets one."""
    error, outputs = jax.jit(functools.partial(_evaluate_with_errors, traced))(inputs)
    jax.block_until_ready(outputs)
    error.throw()


def raise_later(traced: ClosedJaxpr, inputs: Sequence[Any], is_due: jax.Array, tree: T) -> T:
    """Return a tree, from a traced program that first does as `raise_now` if that `is_due`."""

    def throw(error: checkify.Error, outputs: Any) -> np.bool_:
        error.throw()
        return np.False_

    def evaluate() -> jax.Array:
        found = _evaluate_with_errors(traced, inputs)
        return jax.pure_callback(throw, is_due, *found, vmap_method="sequential")

    # JAX drops whatever no output depends on.
    never = max_over_batch(jax.lax.cond(is_due, evaluate, lambda: is_due))
    return jax.tree.map(lambda leaf: jnp.where(never, jnp.zeros_like(leaf), leaf), tree)


def _evaluate_with_errors(traced: ClosedJaxpr, inputs: Sequence[Any]) -> tuple[checkify.Error, Any]:
    """Evaluate a jaxpr as it stands. Equinox raises its errors, and `checkify` returns its own."""
    constants, inputs = jax.lax.stop_gradient((list(traced.consts), inputs))
    evaluate = functools.partial(jax.core.eval_jaxpr, traced.jaxpr, constants, *inputs)
    if jaxprs.holds("check", traced):
        return checkify.checkify(evaluate)()
    return checkify.checkify(lambda: None)()[0], evaluate()
