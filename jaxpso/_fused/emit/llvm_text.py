"""Writing one function in LLVM's text. Only what LLVM 15 can read is used."""

import contextlib
import functools
import itertools
import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpso._fused.nodes import BOOLEAN

BYTE = np.dtype(np.uint8)


@functools.cache
def name_type(dtype: np.dtype, lanes: int = 1) -> str:
    """LLVM's name for a number in a register, or for a vector of them."""
    name = "i1" if dtype == BOOLEAN else f"i{8 * dtype.itemsize}"
    if dtype.kind == "f":
        name = "double" if dtype.itemsize == 8 else "float"
    return name if lanes == 1 else f"<{lanes} x {name}>"


def in_memory(dtype: np.dtype) -> np.dtype:
    """Return the type in which numbers are stored: a boolean takes a byte."""
    return BYTE if dtype == BOOLEAN else dtype


class Value(NamedTuple):
    """A number, or a vector of `lanes` numbers, by its name or as a literal."""

    text: str
    dtype: np.dtype
    lanes: int = 1

    @property
    def type(self) -> str:
        """LLVM's name for its type."""
        return name_type(self.dtype, self.lanes)

    @property
    def suffix(self) -> str:
        """Its type as a part of the name of an intrinsic."""
        kind = f"{'f' if self.dtype.kind == 'f' else 'i'}{8 * self.dtype.itemsize}"
        return kind if self.lanes == 1 else f"v{self.lanes}{kind}"

    def __str__(self) -> str:
        return f"{self.type} {self.text}"


def write_literal(number: Any, dtype: np.dtype, lanes: int = 1) -> Value:
    """Return a constant, which is the same in every lane."""
    # A float of either width is written by the bits of a double.
    text = "0x" + struct.pack(">d", number).hex() if dtype.kind == "f" else str(int(number))
    return _repeat(Value(text, dtype), lanes)


def point_to(address: int) -> str:
    """Return a pointer to a fixed address in this process."""
    return f"inttoptr (i64 {address} to ptr)"


def _repeat(constant: Value, lanes: int) -> Value:
    if lanes == 1:
        return constant
    return Value(f"<{', '.join([str(constant)] * lanes)}>", constant.dtype, lanes)


class Variable(NamedTuple):
    """A number or a vector that the code changes, and which is `like` a value."""

    writer: "Writer"
    address: str
    like: Value

    def load(self) -> Value:
        """Return its present value."""
        return self.writer.compute(f"load {self.like.type}, ptr {self.address}", self.like)

    def store(self, value: Value) -> None:
        """Give it another value."""
        self.writer.do(f"store {value}, ptr {self.address}")


class Writer:
    """The lines of one function, and the declarations that it needs.

    Attributes:
        declarations: those of functions and of constants, by name.
        variables: the lines that make its variables, which must come first.
        lines: the rest of its body.
    """

    def __init__(self) -> None:
        self.declarations: dict[str, str] = {}
        self.variables: list[str] = []
        self.lines: list[str] = []
        self._numbers = itertools.count()

    def name(self, stem: str) -> str:
        """Return a name that is not yet in use."""
        return f"{stem}{next(self._numbers)}"

    def do(self, instruction: str) -> None:
        """Add an instruction that has no value."""
        self.lines.append(instruction)

    def let(self, instruction: str) -> str:
        """Add an instruction, and return the name of its value."""
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def compute(self, instruction: str, like: Value, dtype: np.dtype | None = None) -> Value:
        """Return the value of an instruction, which has the lanes of another, and by
        default its type.
        """
        return Value(self.let(instruction), like.dtype if dtype is None else dtype, like.lanes)

    def call(self, function: str, *arguments: Value, dtype: np.dtype | None = None) -> Value:
        """Return the value of an intrinsic or of a C function, which is like its first argument."""
        first = arguments[0]
        returned = name_type(first.dtype if dtype is None else dtype, first.lanes)
        types = ", ".join(argument.type for argument in arguments)
        self.declarations[function] = f"declare {returned} @{function}({types})"
        listed = ", ".join(map(str, arguments))
        return self.compute(f"call {returned} @{function}({listed})", first, dtype)

    def label(self, name: str) -> None:
        """Begin a basic block."""
        self.lines.append(f"{name}:")

    def variable(self, llvm_type: str, first: str | None = None) -> str:
        """Return the address of a new variable, which LLVM will keep in a register."""
        address = self.name("%variable")
        self.variables.append(f"{address} = alloca {llvm_type}")
        if first is not None:
            self.do(f"store {llvm_type} {first}, ptr {address}")
        return address

    def hold(self, first: Value) -> Variable:
        """Return a new variable with this value."""
        return Variable(self, self.variable(first.type, first.text), first)

    def entry(self, table: str, place: int) -> str:
        """Return one of the addresses in a table."""
        return self.let(f"load ptr, ptr {self.let(f'getelementptr ptr, ptr {table}, i32 {place}')}")

    def make_table(self, addresses: Sequence[str]) -> str:
        """Return a new table of these addresses."""
        table = self.variable(f"[{len(addresses)} x ptr]")
        for place, address in enumerate(addresses):
            entry = self.let(f"getelementptr ptr, ptr {table}, i32 {place}")
            self.do(f"store ptr {address}, ptr {entry}")
        return table

    def add(self, index: str, number: int) -> str:
        """Return an index plus a constant."""
        if index.isdigit():
            return str(int(index) + number)
        return self.let(f"add nuw nsw i32 {index}, {number}") if number else index

    @contextlib.contextmanager
    def only_if(self, condition: str) -> Iterator[None]:
        """Write code that runs only if a condition holds."""
        name = self.name("if")
        self.do(f"br i1 {condition}, label %{name}, label %{name}.end")
        self.label(name)
        yield
        self.do(f"br label %{name}.end")
        self.label(f"{name}.end")

    @contextlib.contextmanager
    def count(self, stop: int, step: int = 1) -> Iterator[str]:
        """Write the body of a loop over a range from zero, given the start of each step.

        If the steps do not divide the range, the last begins early, and so ends with it.
        """
        if stop <= step:
            yield "0"
            return
        with self.step_from("0", stop, step) as index:
            if stop % step:
                fits = self.let(f"icmp ult i32 {index}, {stop - step}")
                index = self.let(f"select i1 {fits}, i32 {index}, i32 {stop - step}")
            yield index

    @contextlib.contextmanager
    def step_from(self, start: str, stop: int, step: int) -> Iterator[str]:
        """Write the body of a loop over a range that is not empty, given each of its indices."""
        name, counter = self.name("count"), self.variable("i32", start)
        self.do(f"br label %{name}")
        self.label(name)
        index = self.let(f"load i32, ptr {counter}")
        yield index
        following = self.add(index, step)
        self.do(f"store i32 {following}, ptr {counter}")
        goes_on = self.let(f"icmp slt i32 {following}, {stop}")
        self.do(f"br i1 {goes_on}, label %{name}, label %{name}.end")
        self.label(f"{name}.end")

    def advance(self, pointer: str, dtype: np.dtype, entries: str | int) -> str:
        """Return the address so many entries further on."""
        if str(entries) == "0":
            return pointer
        return self.let(
            f"getelementptr {name_type(in_memory(dtype))}, ptr {pointer}, i32 {entries}"
        )

    def load(self, pointer: str, dtype: np.dtype, lanes: int = 1) -> Value:
        """Return the adjacent entries at an address."""
        stored = in_memory(dtype)
        text = self.let(f"load {name_type(stored, lanes)}, ptr {pointer}, align {dtype.itemsize}")
        return self._narrow(Value(text, stored, lanes), dtype)

    def gather(self, pointers: Sequence[str], dtype: np.dtype) -> Value:
        """Return the entries at some addresses, as one vector."""
        numbers = [self.load(pointer, in_memory(dtype)) for pointer in pointers]
        return self._narrow(self.join(numbers), dtype)

    def _narrow(self, stored: Value, dtype: np.dtype) -> Value:
        if dtype != BOOLEAN:
            return stored
        return self.compute(f"icmp ne {stored}, zeroinitializer", stored, BOOLEAN)

    def widen(self, value: Value) -> Value:
        """Return a value in the type in which it is stored."""
        if value.dtype != BOOLEAN:
            return value
        return self.compute(f"zext {value} to {name_type(BYTE, value.lanes)}", value, BYTE)

    def store(self, pointer: str, value: Value) -> None:
        """Write adjacent entries at an address."""
        self.do(f"store {self.widen(value)}, ptr {pointer}, align {value.dtype.itemsize}")

    def split(self, vector: Value) -> list[Value]:
        """Return a vector's lanes."""
        if vector.lanes == 1:
            return [vector]
        texts = (self.let(f"extractelement {vector}, i32 {lane}") for lane in range(vector.lanes))
        return [Value(text, vector.dtype) for text in texts]

    def join(self, numbers: Sequence[Value]) -> Value:
        """Return the vector with these lanes."""
        if len(numbers) == 1:
            return numbers[0]
        vector = Value("poison", numbers[0].dtype, len(numbers))
        for lane, number in enumerate(numbers):
            vector = self.compute(f"insertelement {vector}, {number}, i32 {lane}", vector)
        return vector

    def pick(self, vector: Value, lanes: Sequence[int]) -> Value:
        """Return the vector of some of another's lanes, which are at least two."""
        mask = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        text = self.let(f"shufflevector {vector}, {vector.type} poison, {mask}")
        return Value(text, vector.dtype, len(lanes))

    def repeat(self, number: Value, lanes: int) -> Value:
        """Return the vector with one number in every lane."""
        if lanes == 1 or not number.text.startswith("%"):
            return _repeat(number, lanes)
        empty = Value("poison", number.dtype, lanes)
        first = self.compute(f"insertelement {empty}, {number}, i32 0", empty)
        return self.pick(first, [0] * lanes)
