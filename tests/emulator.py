"""A stand-in for a GPU: a kernel's own text, run on the CPU's threads.

Each thread of a block is a thread of the operating system, and each barrier is a real one. The
stand-in takes the place of XLA's launch, and so is given just what XLA would be.
"""

import contextlib
import ctypes
import functools
import re
import threading
from unittest import mock

import jax
import numpy as np
from guards import POISON

from jaxpso._core import machine as hardware
from jaxpso._fused import machine
from jaxpso._fused.gpu import function, ptx
from jaxpso._fused.gpu import launch as launching
from jaxpso._fused.program import find_address
from jaxpso._jax import cache, deferred

WARP, GUARD, BARRIER_BYTES = 32, 256, 64
BARRIER = "call void @llvm.nvvm.barrier0()"
LIBC = ctypes.CDLL(None)

# `%card` has the block's barrier, then one for each warp, and at 1024 a word for each thread.
PRELUDE = """
declare i32 @pthread_barrier_wait(ptr)
define internal i32 @shuffle(ptr %card, i32 %thread, i1 %is.relative, i32 %mask, i32 %word,
                             i32 %lane, i32 %clamp) noinline {
  %warp = udiv i32 %thread, 32
  %number = add i32 %warp, 1
  %barrier = getelementptr [64 x i8], ptr %card, i32 %number
  %words = getelementptr i8, ptr %card, i32 1024
  %own = getelementptr i32, ptr %words, i32 %thread
  store i32 %word, ptr %own
  call i32 @pthread_barrier_wait(ptr %barrier)
  %first = mul i32 %warp, 32
  %base = select i1 %is.relative, i32 %thread, i32 %first
  %other = xor i32 %base, %lane
  %theirs = getelementptr i32, ptr %words, i32 %other
  %found = load i32, ptr %theirs
  call i32 @pthread_barrier_wait(ptr %barrier)
  ret i32 %found
}
"""
FOR_A_CPU = {
    r"(?m)^(declare .*@llvm\.nvvm|!|@shared =).*": "",
    r"define void @run\(": "define void @run(ptr %card, ptr %fast, i32 %thread, i32 %block, ",
    r"addrspacecast ptr addrspace\(3\) @shared to ptr": "getelementptr i8, ptr %fast, i32 0",
    r"call i32 @llvm.nvvm.read.ptx.sreg.tid.x\(\)": "add i32 %thread, 0",
    r"call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x\(\)": "add i32 %block, 0",
    re.escape(BARRIER): "call i32 @pthread_barrier_wait(ptr %card)",
    r"@llvm.nvvm.shfl.sync.bfly.i32\(": "@shuffle(ptr %card, i32 %thread, i1 true, ",
    r"@llvm.nvvm.shfl.sync.idx.i32\(": "@shuffle(ptr %card, i32 %thread, i1 false, ",
    r" contract ": " ",  # Which products LLVM then fuses with sums depends on the code around them.
}


@functools.lru_cache(8)
def load(text):
    """The kernel as a function of the CPU's, and the library that holds it."""
    count = re.search(r"define void @run\((.*)\)", text)[1].count("ptr")
    for pattern, replacement in FOR_A_CPU.items():
        text = re.sub(pattern, replacement, text)
    library = machine.Library(machine.make_object(PRELUDE + text))
    pointer, number = ctypes.c_void_p, ctypes.c_int32
    kind = ctypes.CFUNCTYPE(None, pointer, pointer, number, number, *[pointer] * count)
    return kind(library.address("run")), library


def poisoned(shape, dtype):
    """An array of poison, between guards of the same."""
    size = np.prod(shape, dtype=int) * np.dtype(dtype).itemsize
    return np.full(size + 2 * GUARD, POISON, np.uint8)[GUARD:-GUARD].view(dtype).reshape(shape)


def run_block(kernel, block, threads, shared, arrays):
    card = np.zeros(2048, np.uint8)
    counts = [threads, *[min(threads, WARP)] * -(-threads // WARP)]
    for place, count in enumerate(counts):
        barrier = ctypes.c_void_p(find_address(card) + BARRIER_BYTES * place)
        LIBC.pthread_barrier_init(barrier, None, count)
    memory, pointers = map(find_address, (card, shared)), list(map(find_address, arrays))
    run = functools.partial(kernel, *memory)
    team = [
        threading.Thread(target=run, args=(thread, block, *pointers), daemon=True)
        for thread in range(threads)
    ]
    for thread in team:
        thread.start()
    for thread in team:
        thread.join(timeout=200)
        assert not thread.is_alive(), "the block's threads have parted ways"


def launch(types, *operands, kernel_data, grid_x, block_x, **others):
    """Do as XLA does: give the kernel a pointer to each operand, and then to each result."""
    kernel, _ = load(kernel_data)
    inputs = [poisoned(a.shape, a.dtype) for a in operands]
    for copy, operand in zip(inputs, operands, strict=True):
        copy[...] = operand
    results = [poisoned(each.shape, each.dtype) for each in types]
    assert len(kernel.argtypes) == 4 + len(inputs) + len(results)
    assert f'"maxntidx", i32 {block_x}}}' in kernel_data
    shared_bytes = int(re.search(r"@shared = .* \[(\d+) x i8", kernel_data)[1])
    for block in range(grid_x):
        shared = poisoned(shared_bytes, np.uint8)
        run_block(kernel, block, int(block_x), shared, inputs + results)
        for array in shared, *results:
            assert (array.base[:GUARD] == POISON).all() and (array.base[-GUARD:] == POISON).all()
    assert all(
        a.tobytes() == np.asarray(b).tobytes() for a, b in zip(inputs, operands, strict=True)
    )
    return results


def forget_programs():
    cache._find_others.cache_clear()
    cache._find_jitted.cache_clear()
    cache._ALIVE.clear()


@contextlib.contextmanager
def as_a_gpu(threads=None, edit=lambda text: text):
    """A context in which the CPU passes for a GPU, and fused kernels run on the stand-in.

    It gives a list of the attributes of every launch that is made.

    Args:
        threads: those of a block, if not as many as on a card.
        edit: a change to the text of each kernel.
    """
    launches, ffi_call, run_on = [], jax.ffi.ffi_call, deferred._run_on

    def call(target, types):
        if target != "__gpu$xla.gpu.ptx":
            return ffi_call(target, types)

        def on_host(attributes, *operands):
            launches.append(attributes)
            return launch(types, *operands, **attributes)

        return lambda *operands, **attributes: jax.pure_callback(
            functools.partial(on_host, attributes), types, *operands
        )

    count = function.count_threads
    with (
        mock.patch.dict("os.environ", JAXPSO_COMPILER="fused"),
        mock.patch.object(hardware, "name_platform", lambda device: "cuda"),
        mock.patch.object(deferred, "_run_on", lambda _, *a, **k: run_on("cuda", *a, **k)),
        mock.patch.object(ptx, "make_ptx", edit),
        mock.patch.object(launching, "_OLDEST_JAX", ()),
        mock.patch.object(jax.ffi, "ffi_call", call),
        mock.patch.object(function, "count_threads", lambda memory: threads or count(memory)),
    ):
        forget_programs()
        try:
            yield launches
        finally:
            forget_programs()
