"""The usual mistakes in stating a problem, and errors that show their remedies."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, NoReturn, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

BLACK_BOX_REMEDY = "pass jaxpso.black_box(problem) to minimize"
_FROM_SCIPY = (
    "write jaxpso.minimize(jaxpso.Problem(f, lower, upper, inequality=g, equality=h)), with"
    " g(x) <= 0 and h(x) = 0, or keep SciPy's arguments and call jaxpso.differential_evolution"
)
_BLACK_BOX_OPTIONS = {"vectorized", "executor", "workers", "timeout", "precondition"}
_NAMES_OF_KEYS = {"key", "rng", "generator", "random", "random_state", "seed"}
_BAD_INDEX = (
    "Indexer must have integer",
    "indices must have an integer type",
    "indices must be integers",
    "integer scalar arrays can be converted",
    "only integers, slices",
    "arrays used as indices must be of integer",
)


def refuse_scipy_style(cause: str) -> NoReturn:
    """Raise the error for a call that is written as SciPy's would be."""
    raise TypeError(f"{cause}: {_FROM_SCIPY}")


def is_scipy_object(value: Any) -> bool:
    """Whether it is one of SciPy's bounds or constraints, or a list that holds one."""
    if type(value) in (list, tuple):
        return any(map(is_scipy_object, value))
    is_dict = isinstance(value, dict) and callable(value.get("fun"))
    return is_dict or type(value).__module__.startswith("scipy.optimize")


def explain_misplaced_arguments(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate `minimize`, so that a call in another style is told what to write instead."""

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        if (arguments and callable(arguments[0])) or "fun" in keywords:
            refuse_scipy_style("problem must be a jaxpso.Problem, not a function")
        for name in keywords.keys() & {"bounds", "constraints"}:
            refuse_scipy_style(f"minimize takes no {name}")
        refuse_black_box_options(keywords, "minimize")
        return function(*arguments, **keywords)

    return checked


def check_signature(
    name: str, function: Callable[..., Any], has_args: bool, is_random: bool = False
) -> None:
    """Refuse a function that cannot be called as `f(x)`, with any `args` and any key after `x`."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*[None] * (1 + has_args + is_random))
    except TypeError:
        call = (
            "f(x, args), since there are args or instances"
            if has_args
            else "f(x), with one argument"
        )
        remedy = (
            "All the variables come in x: for f(a, b), pass `lambda x: f(*x)`. Data comes in args,"
            " or in a closure"
        )
        if is_random:
            call = f"f(x, {'args, ' * has_args}key), since random=True"
            remedy = (
                "Give every function a last parameter for the key, even if it has no use for it"
            )
        elif _NAMES_OF_KEYS & signature.parameters.keys():
            remedy = "For a function that takes a key, pass random=True to Problem"
        raise TypeError(f"{name} is called as {call}, but takes {signature}. {remedy}") from None


def add_order_of_arguments(error: Exception) -> None:
    """Note the order of a random function's arguments, on JAX's error for a key that is none."""
    if "PRNG key" in str(error) or "key array" in str(error):
        error.add_note("With random=True and args, a function is called as f(x, args, key).")


def refuse_black_box_options(keywords: Iterable[str], function: str) -> None:
    """Point to `black_box` if one of its options is among the keywords for another function."""
    for name in _BLACK_BOX_OPTIONS.intersection(keywords):
        raise TypeError(f"{function} takes no {name}: write jaxpso.black_box(problem, {name}=...)")


def add_lookup_remedy(error: Exception) -> None:
    """Extend the error of a black box that indexes by a variable. It stays the same exception."""
    if len(error.args) == 1 and any(words in str(error) for words in _BAD_INDEX):
        error.args = (
            f"{error}. Integer variables are floats: write table[int(x)], or table[x.astype(int)]",
        )


def explain_tracing(error: Exception, has_integers: bool, foreign: list[str]) -> None:
    """Raise a clearer error than the one that tracing the functions gave, if there is one."""
    cause = str(error).partition("\n")[0]
    untraceable = _needs_concrete_values(error)
    remedies = []
    if any(words in cause for words in _BAD_INDEX) or (untraceable and has_integers):
        remedies.append(
            "Variables are traced floats, even integer ones: to look up a table or a list by one,"
            " write jnp.asarray(table)[x.astype(int)]"
        )
    elif "Tracer" not in cause and "Series" not in cause and not untraceable:
        return
    if foreign or "Series" in cause or "DataFrame" in cause:
        remedies.append(
            f"JAX cannot compute with {' or '.join(foreign) or 'pandas objects'}: make arrays"
            " first, as with {name: column.to_numpy() for name, column in frame.items()}"
        )
    if remedies or untraceable:
        remedies.append(f"Write them with jax.numpy, or {BLACK_BOX_REMEDY}")
        message = f"JAX cannot trace the problem's functions ({cause}). {'. '.join(remedies)}"
        raise TypeError(message) from error


def _needs_concrete_values(error: BaseException | None) -> bool:
    return error is not None and (
        isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
        or "JAX arrays are immutable" in str(error)
        or ("unhashable" in str(error) and "Tracer" in str(error))
        or _needs_concrete_values(error.__cause__)
    )
