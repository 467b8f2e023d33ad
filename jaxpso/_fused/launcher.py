"""Native code that calls a program for every member of a batch, on one thread or several.

It is given a table of addresses, and a *plan*. That is a vector of 64-bit numbers:

    0  the address of the program's `run`      4  the number of threads
    1  the number of members                   5  the bytes of scratch memory for each
    2  the number of addresses                 6  the number of the batch's axes
    3  how many of those are not shared        7  for each axis, from the last: its length, and
                                                  then each address's stride in bytes
"""

import ctypes
import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxpso._fused import machine
from jaxpso._fused.machine import Processor
from jaxpso._fused.nodes import Shape, Unsupported

# As in XLA, subnormal numbers are taken for zero: a processor is very slow with them.
_FLUSHING = {
    "x86_64": """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
@flushing = private constant i64 32832
define internal i64 @get_mode() {
  %word = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %word)
  %mode = load i32, ptr %word
  %wide = zext i32 %mode to i64
  ret i64 %wide
}
define internal void @set_mode(i64 %wide) {
  %word = alloca i32
  %mode = trunc i64 %wide to i32
  store i32 %mode, ptr %word
  call void @llvm.x86.sse.ldmxcsr(ptr %word)
  ret void
}""",
    "aarch64": """
declare i64 @llvm.aarch64.get.fpcr()
declare void @llvm.aarch64.set.fpcr(i64)
@flushing = private constant i64 16777216
define internal i64 @get_mode() {
  %mode = call i64 @llvm.aarch64.get.fpcr()
  ret i64 %mode
}
define internal void @set_mode(i64 %mode) {
  call void @llvm.aarch64.set.fpcr(i64 %mode)
  ret void
}""",
}

# `start` gives a new thread that does `work`, or null if the system has none to give.
_POSIX_THREADS = """
declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(ptr, ptr)
define internal ptr @start(ptr %job) {
  %place = alloca ptr
  %error = call i32 @pthread_create(ptr %place, ptr null, ptr @work, ptr %job)
  %thread = load ptr, ptr %place
  %has.started = icmp eq i32 %error, 0
  %found = select i1 %has.started, ptr %thread, ptr null
  ret ptr %found
}
define internal void @join(ptr %thread) {
  call i32 @pthread_join(ptr %thread, ptr null)
  ret void
}"""
_WINDOWS_THREADS = """
declare ptr @CreateThread(ptr, i64, ptr, ptr, i32, ptr)
declare i32 @WaitForSingleObject(ptr, i32)
declare i32 @CloseHandle(ptr)
define internal ptr @start(ptr %job) {
  %thread = call ptr @CreateThread(ptr null, i64 0, ptr @work, ptr %job, i32 0, ptr null)
  ret ptr %thread
}
define internal void @join(ptr %thread) {
  call i32 @WaitForSingleObject(ptr %thread, i32 -1)
  call i32 @CloseHandle(ptr %thread)
  ret void
}"""

_LAUNCH = """
; A job has its plan, its table and its scratch memory; and how many members and threads are taken.
%Job = type {ptr, ptr, ptr, i64, i64}

define internal i64 @read(ptr %numbers, i64 %place) {
  %entry = getelementptr i64, ptr %numbers, i64 %place
  %number = load i64, ptr %entry
  ret i64 %number
}

; Move the addresses in a table to those of one member.
define internal void @move(ptr %plan, ptr %table, i64 %member) {
begin:
  %width = call i64 @read(ptr %plan, i64 2)
  %axes = call i64 @read(ptr %plan, i64 6)
  %first.axis = getelementptr i64, ptr %plan, i64 7
  br label %test
test:
  %done = phi i64 [0, %begin], [%next.done, %next]
  %left = phi i64 [%member, %begin], [%next.left, %next]
  %axis = phi ptr [%first.axis, %begin], [%next.axis, %next]
  %has.more = icmp ult i64 %done, %axes
  br i1 %has.more, label %divide, label %end
divide:
  %length = load i64, ptr %axis
  %index = urem i64 %left, %length
  %next.left = udiv i64 %left, %length
  %strides = getelementptr i64, ptr %axis, i64 1
  br label %shift
shift:
  %place = phi i64 [0, %divide], [%next.place, %shift]
  %stride.entry = getelementptr i64, ptr %strides, i64 %place
  %stride = load i64, ptr %stride.entry
  %bytes = mul i64 %stride, %index
  %entry = getelementptr ptr, ptr %table, i64 %place
  %address = load ptr, ptr %entry
  %moved = getelementptr i8, ptr %address, i64 %bytes
  store ptr %moved, ptr %entry
  %next.place = add i64 %place, 1
  %has.places = icmp ult i64 %next.place, %width
  br i1 %has.places, label %shift, label %next
next:
  %next.done = add i64 %done, 1
  %next.axis = getelementptr i64, ptr %strides, i64 %width
  br label %test
end:
  ret void
}

; Take one member after another, until none is left. A thread's own table ends its scratch memory.
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
define internal ptr @work(ptr %job) {
begin:
  %whole = load %Job, ptr %job
  %plan = extractvalue %Job %whole, 0
  %table = extractvalue %Job %whole, 1
  %memory = extractvalue %Job %whole, 2
  %members.taken = getelementptr %Job, ptr %job, i32 0, i32 3
  %threads.taken = getelementptr %Job, ptr %job, i32 0, i32 4
  %run = load ptr, ptr %plan
  %members = call i64 @read(ptr %plan, i64 1)
  %width = call i64 @read(ptr %plan, i64 2)
  %unshared = call i64 @read(ptr %plan, i64 3)
  %scratch.bytes = call i64 @read(ptr %plan, i64 5)
  %thread = atomicrmw add ptr %threads.taken, i64 1 monotonic
  %offset = mul i64 %thread, %scratch.bytes
  %scratch = getelementptr i8, ptr %memory, i64 %offset
  %table.bytes = mul i64 %width, 8
  %own.offset = sub i64 %scratch.bytes, %table.bytes
  %own = getelementptr i8, ptr %scratch, i64 %own.offset
  %shared = getelementptr ptr, ptr %own, i64 %unshared
  %mode = call i64 @get_mode()
  %flags = load i64, ptr @flushing
  %flushing = or i64 %mode, %flags
  call void @set_mode(i64 %flushing)
  br label %take
take:
  %member = atomicrmw add ptr %members.taken, i64 1 monotonic
  %is.left = icmp ult i64 %member, %members
  br i1 %is.left, label %call, label %end
call:
  call void @llvm.memcpy.p0.p0.i64(ptr %own, ptr %table, i64 %table.bytes, i1 false)
  call void @move(ptr %plan, ptr %own, i64 %member)
  call void %run(ptr %own, ptr %scratch, ptr %shared)
  br label %take
end:
  call void @set_mode(i64 %mode)
  ret ptr null
}

; Work on this many threads, of which the caller's is one.
define internal void @share(ptr %job, i64 %threads) {
  %is.alone = icmp ule i64 %threads, 1
  br i1 %is.alone, label %alone, label %more
alone:
  call ptr @work(ptr %job)
  ret void
more:
  %thread = call ptr @start(ptr %job)
  %others = sub i64 %threads, 1
  call void @share(ptr %job, i64 %others)
  %has.started = icmp ne ptr %thread, null
  br i1 %has.started, label %wait, label %end
wait:
  call void @join(ptr %thread)
  br label %end
end:
  ret void
}

define void @launch(ptr %plan, ptr %table, ptr %memory) {
  %job = alloca %Job
  %with.plan = insertvalue %Job zeroinitializer, ptr %plan, 0
  %with.table = insertvalue %Job %with.plan, ptr %table, 1
  %whole = insertvalue %Job %with.table, ptr %memory, 2
  store %Job %whole, ptr %job
  %threads = call i64 @read(ptr %plan, i64 4)
  call void @share(ptr %job, i64 %threads)
  ret void
}
"""
_LAUNCH_TYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


def write_text(target: Processor) -> str:
    """Return the text of `launch(plan, table, scratch)` for a kind of machine."""
    if target.architecture not in _FLUSHING:
        raise Unsupported(f"the processor {target.triple}")
    threads = _WINDOWS_THREADS if target.is_windows else _POSIX_THREADS
    return _FLUSHING[target.architecture] + threads + _LAUNCH


@functools.cache
def _load() -> machine.Library:
    return machine.Library(machine.make_object(write_text(machine.describe_host())))


@functools.cache
def find_launch() -> tuple[int, ctypes._CFuncPtr]:  # type: ignore[name-defined]
    """Return the address of `launch`, and that as a function which does not hold Python's lock."""
    address = _load().address("launch")
    return address, _LAUNCH_TYPE(address)


def make_plan(
    run: int,
    batch: Shape,
    strides: Sequence[Sequence[int]],
    unshared: int,
    threads: int,
    scratch_bytes: int,
) -> np.ndarray:
    """Return a plan. `strides` has a row for each address, with its stride along each axis."""
    head = [run, math.prod(batch), len(strides), unshared, threads, scratch_bytes, len(batch)]
    by_axis = [[batch[axis], *(row[axis] for row in strides)] for axis in range(len(batch))]
    return np.array(sum(reversed(by_axis), start=head), np.int64)
