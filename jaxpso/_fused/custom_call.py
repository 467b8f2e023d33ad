"""A launch as one operation inside a program that XLA compiles for a CPU."""

import ctypes
import hashlib
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxpso._fused import launcher, machine
from jaxpso._fused.emit.llvm_text import Writer, point_to
from jaxpso._fused.program import Launch, find_address

# These offsets are those of `XLA_FFI_CallFrame` and its kin, in XLA's `xla/ffi/api/c_api.h`.
_EXTENSION_IN_FRAME, _INPUTS_IN_FRAME, _OUTPUTS_IN_FRAME, _DATA_IN_BUFFER = 8, 72, 112, 24
# Before any call, XLA asks by an extension of type 1 for the version of its interface that the
# handler is written for, and for its traits. The answer is 0.1, and none.
_ANSWER_XLA = """
  %type.entry = getelementptr i8, ptr %extension, i32 8
  %type = load i32, ptr %type.entry
  %is.asked = icmp eq i32 %type, 1
  br i1 %is.asked, label %answer, label %execute
answer:
  %metadata.entry = getelementptr i8, ptr %extension, i32 24
  %metadata = load ptr, ptr %metadata.entry
  %version = getelementptr i8, ptr %metadata, i32 24
  store <3 x i32> <i32 0, i32 1, i32 0>, ptr %version, align 4
  ret ptr null
"""

# XLA cannot be told to forget a handler, so each stays, with the code that it calls.
_HANDLERS: dict[str, tuple[Launch, machine.Library]] = {}
_LOCK = threading.Lock()


def call_from_xla(launch: Launch, arrays: Sequence[Any]) -> list[jax.Array]:
    """Trace a launch on these arrays. It must not call Python."""
    types = [*launch.outputs, ((launch.scratch_bytes,), np.uint8)]
    call = jax.ffi.ffi_call(_register(launch), [jax.ShapeDtypeStruct(*each) for each in types])
    return list(call(*arrays))[:-1]


def _register(launch: Launch) -> str:
    """Return the name of a launch's handler.

    It is the same in every process, as XLA's cache needs.
    """
    programs: Any = launch.program, *launch.callees
    assert not launch.calls_python
    description = [each.digest for each in programs], launch.plan[1:].tolist()
    name = f"fused_{hashlib.sha256(repr(description).encode()).hexdigest()[:32]}"
    with _LOCK:
        if name not in _HANDLERS:
            library = machine.Library(machine.make_object(write_handler(launch)))
            capsule = jax.ffi.pycapsule(ctypes.c_void_p(library.address("handle")))
            jax.ffi.register_ffi_target(name, capsule, platform="cpu")
            _HANDLERS[name] = launch, library
    return name


def write_handler(launch: Launch) -> str:
    """Return the text of `handle(frame)`, which XLA calls.

    Its last output is the scratch memory.
    """
    writer = Writer()

    def read(pointer: str, offset: int) -> str:
        return writer.entry(pointer, offset // 8)

    def find_buffers(offset: int, count: int) -> list[str]:
        buffers = read("%frame", offset)
        return [read(writer.entry(buffers, place), _DATA_IN_BUFFER) for place in range(count)]

    writer.do(f"%extension = getelementptr i8, ptr {read('%frame', _EXTENSION_IN_FRAME)}, i32 0")
    has_extension = writer.let("icmp ne ptr %extension, null")
    writer.do(f"br i1 {has_extension}, label %check, label %execute")
    writer.label("check")
    writer.do(_ANSWER_XLA)
    writer.label("execute")
    given = find_buffers(_INPUTS_IN_FRAME, len(launch.types))
    *outputs, scratch = find_buffers(_OUTPUTS_IN_FRAME, len(launch.outputs) + 1)
    cells = [point_to(find_address(each.cell)) for each in launch.callees]
    table = writer.make_table(launch.arrange(given, outputs, cells))
    function, plan = point_to(launcher.find_launch()[0]), point_to(find_address(launch.plan))
    writer.do(f"call void {function}(ptr {plan}, ptr {table}, ptr {scratch})")
    lines = (
        "define ptr @handle(ptr %frame) {",
        *writer.variables,
        *writer.lines,
        "ret ptr null",
        "}",
    )
    return "\n".join(lines)
