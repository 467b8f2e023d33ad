"""The elementwise operations, each as LLVM's text. At the edges of a type they do as XLA does."""

import functools
from collections.abc import Callable

import numpy as np

from jaxpso._fused.emit.llvm_text import Value, Writer, name_type, write_literal
from jaxpso._fused.nodes import BOOLEAN

COMPARISONS = "eq", "ne", "lt", "le", "gt", "ge"
LIBRARY_FUNCTIONS = (
    *("asin", "acos", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh"),
    *("cbrt", "erf", "erfc", "lgamma", "nextafter", "pow"),
)
"""Functions of floats that the C library computes, one lane at a time."""


def _same(number: int, like: Value) -> Value:
    return write_literal(number, like.dtype, like.lanes)


def _instruction(name: str, writer: Writer, a: Value, b: Value) -> Value:
    return writer.compute(f"{name} {a}, {b.text}", a)


def _arithmetic(name: str, writer: Writer, a: Value, b: Value) -> Value:
    # `contract` lets a product and a sum become one fused instruction, as they may in XLA.
    return _instruction(f"f{name} contract" if a.dtype.kind == "f" else name, writer, a, b)


def _compare(name: str, writer: Writer, a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        test = "fcmp une" if name == "ne" else f"fcmp o{name}"
    elif name in ("eq", "ne"):
        test = f"icmp {name}"
    else:
        test = f"icmp {'s' if a.dtype.kind == 'i' else 'u'}{name}"
    return writer.compute(f"{test} {a}, {b.text}", a, BOOLEAN)


def _select(writer: Writer, condition: Value, if_true: Value, if_false: Value) -> Value:
    return writer.compute(f"select {condition}, {if_true}, {if_false}", if_true)


def _extreme(comparison: str, writer: Writer, a: Value, b: Value) -> Value:
    """Return the larger or the smaller, or NaN if either is."""
    found = _select(writer, _compare(comparison, writer, a, b), a, b)
    return _select(writer, _compare("ne", writer, a, a), a, found) if a.dtype.kind == "f" else found


def _negate(writer: Writer, a: Value) -> Value:
    if a.dtype.kind == "f":
        return writer.compute(f"fneg {a}", a)
    return _instruction("sub", writer, _same(0, a), a)


def _absolute(writer: Writer, a: Value) -> Value:
    if a.dtype.kind == "f":
        return _intrinsic("fabs", writer, a)
    return _select(writer, _compare("lt", writer, a, _same(0, a)), _negate(writer, a), a)


def _divide(name: str, writer: Writer, a: Value, b: Value) -> Value:
    """Return a quotient or a remainder.

    The processor would trap on a whole divisor of 0, or of -1.
    """
    if a.dtype.kind == "f":
        # LLVM's own remainder is not exact on a GPU.
        return (
            _instruction("fdiv", writer, a, b) if name == "div" else _library("fmod", writer, a, b)
        )
    is_zero, is_signed = _compare("eq", writer, b, _same(0, b)), a.dtype.kind == "i"
    divisor = _select(writer, is_zero, _same(1, b), b)
    if is_signed:
        is_minus_one = _compare("eq", writer, b, _same(-1, b))
        divisor = _select(writer, is_minus_one, _same(1, b), divisor)
        a = _select(writer, is_minus_one, _negate(writer, a), a)
    found = _instruction(("s" if is_signed else "u") + name, writer, a, divisor)
    return _select(writer, is_zero, _same(-1, a) if name == "div" else a, found)


def _shift(name: str, writer: Writer, a: Value, distance: Value) -> Value:
    """Return a shift. One by the whole width or more leaves zeros, or copies of the sign."""
    longest = _same(8 * a.dtype.itemsize - 1, a)
    is_within = writer.compute(f"icmp ule {distance}, {longest.text}", a, BOOLEAN)
    shifted = _instruction(name, writer, a, _select(writer, is_within, distance, longest))
    return shifted if name == "ashr" else _select(writer, is_within, shifted, _same(0, a))


def _intrinsic(name: str, writer: Writer, a: Value) -> Value:
    return writer.call(f"llvm.{name}.{a.suffix}", a)


def _library(name: str, writer: Writer, *operands: Value) -> Value:
    function = name + "f" if operands[0].dtype == np.float32 else name
    by_lane = zip(*map(writer.split, operands), strict=True)
    return writer.join([writer.call(function, *numbers) for numbers in by_lane])


def _library_where(name: str, writer: Writer, mask: Value, usual: Value, *operands: Value) -> Value:
    """Return the `usual` values, but the C library's where a mask holds, which it seldom does."""
    found, bits = writer.hold(usual), f"i{mask.lanes}"
    is_any = writer.let(f"icmp ne {bits} {writer.let(f'bitcast {mask} to {bits}')}, 0")
    with writer.only_if(is_any):
        found.store(_select(writer, mask, _library(name, writer, *operands), usual))
    return found.load()


def convert(writer: Writer, a: Value, dtype: np.dtype) -> Value:
    """Return the numbers in another type.

    A float beyond an integer type saturates, and NaN gives zero.
    """
    target = Value("", dtype, a.lanes)
    if dtype == BOOLEAN:
        return _compare("ne", writer, a, _same(0, a))
    if a.type == target.type:
        return a._replace(dtype=dtype)
    if a.dtype.kind == "f" and dtype.kind != "f":
        sign = "s" if dtype.kind == "i" else "u"
        return writer.call(f"llvm.fpto{sign}i.sat.{target.suffix}.{a.suffix}", a, dtype=dtype)
    is_narrower, is_signed = dtype.itemsize < a.dtype.itemsize, a.dtype.kind == "i"
    if a.dtype.kind == "f":
        name = "fptrunc" if is_narrower else "fpext"
    elif dtype.kind == "f":
        name = "sitofp" if is_signed else "uitofp"
    else:
        name = "trunc" if is_narrower else "sext" if is_signed else "zext"
    return writer.compute(f"{name} {a} to {target.type}", a, dtype)


def bitcast(writer: Writer, a: Value, dtype: np.dtype) -> Value:
    """Return the same bits as another type."""
    return writer.compute(f"bitcast {a} to {name_type(dtype, a.lanes)}", a, dtype)


CASTS = {"convert": convert, "bitcast": bitcast}
"""The operations that are also given the type of their result."""

OPERATIONS: dict[str, Callable[..., Value]] = {
    **{name: functools.partial(_arithmetic, name) for name in ("add", "sub", "mul")},
    **{name: functools.partial(_divide, name) for name in ("div", "rem")},
    **{name: functools.partial(_instruction, name) for name in ("and", "or", "xor")},
    **{name: functools.partial(_compare, name) for name in COMPARISONS},
    **{name: functools.partial(_library, name) for name in LIBRARY_FUNCTIONS},
    **{f"{name}_where": functools.partial(_library_where, name) for name in ("sin", "cos", "tan")},
    **{
        name: functools.partial(_intrinsic, name)
        for name in ("sqrt", "floor", "ceil", "round", "nearbyint")
    },
    "copy": lambda writer, a: a,
    "select": _select,
    "max": functools.partial(_extreme, "gt"),
    "min": functools.partial(_extreme, "lt"),
    "neg": _negate,
    "abs": _absolute,
    "not": lambda writer, a: _instruction("xor", writer, a, _same(-1, a)),
    "population_count": functools.partial(_intrinsic, "ctpop"),
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
}
"""Each takes the writer, and then its operands, which have the same number of lanes."""
