"""FFTW transforms that compiled code can call.

The direct path calls ``fftw_execute`` inside pyFFTW's extension module. Where
that symbol is hidden, the portable path hands the kernels a C callback of the
same signature that runs a ``pyfftw.FFTW`` object. The callback executes no
Python bytecode, so Ctrl-C cannot make it skip a transform.
"""

import ctypes
import functools
import math
import os
import threading
import time
import weakref
from typing import Any, NamedTuple

import pyfftw
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .._arrays import Array, aligned, padded

_FLAGS = 1  # For the planner: measure, and feel free to destroy the input.
_PLANNING_SECONDS = 1.0  # Planning cannot be interrupted.
_THREADS_FROM = 2**14  # Fewer points than this never gain from threads.
_PORTABLE_EXECUTE = ctypes.CFUNCTYPE(None, ctypes.py_object)(pyfftw.FFTW.execute)

# FFTW's planner is not thread-safe, and a fork must not copy it half-way.
_planner = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_planner.acquire, after_in_parent=_planner.release, after_in_child=_planner.release
    )


class Fourier(NamedTuple):
    """Two unnormalised transforms between two fixed buffers."""

    execute: int
    to_momentum: int
    to_position: int
    position: Array
    momentum: Array


@intrinsic
def execute(_: Any, function: Any, plan: Any) -> Any:
    """Call ``function(plan)``; both are addresses."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer]).as_pointer()
        callee = builder.inttoptr(args[0], kind)
        builder.call(callee, [builder.inttoptr(args[1], pointer)])
        return context.get_dummy_value()

    return types.void(types.intp, types.intp), generate


def no_transform() -> Fourier:
    """Return a placeholder for kernels that will never transform."""
    return Fourier(0, 0, 0, aligned(0), aligned(0))


def plan(shape: tuple[int, ...], batch: int = 1, threads: int = 1) -> Fourier:
    """Plan `batch` transforms of `shape`, on several `threads` if that is faster.

    The plans live as long as the position buffer does.
    """
    if threads == 1 or batch * math.prod(shape) < _THREADS_FROM:
        return _plan(shape, batch, 1)
    return _plan(shape, batch, _best_threads(shape, batch, threads))


def path() -> str:
    """Name the way in which FFTW is reached."""
    return "portable" if _direct_library() is None else "direct"


@functools.cache
def _best_threads(shape: tuple[int, ...], batch: int, threads: int) -> int:
    def seconds(count: int) -> float:
        fourier = _plan(shape, batch, count)
        run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(fourier.execute)
        times = []
        for _ in range(7):
            start = time.perf_counter()
            # The work between transforms pulls the data back to one core.
            fourier.position.fill(1)
            run(fourier.to_momentum)
            fourier.momentum.fill(1)
            run(fourier.to_position)
            times.append(time.perf_counter() - start)
        return sorted(times)[3]

    return threads if seconds(threads) < 0.8 * seconds(1) else 1


def _plan(shape: tuple[int, ...], batch: int, threads: int) -> Fourier:
    size = padded(batch * math.prod(shape))
    position, momentum = aligned(size), aligned(size)
    planner = _plan_portable if _direct_library() is None else _plan_direct
    with _planner:
        function, there = planner(position, momentum, -1, shape, batch, threads)
        function, back = planner(momentum, position, 1, shape, batch, threads)
    position[:] = momentum[:] = 0
    address = ctypes.cast(function, ctypes.c_void_p).value or 0
    return Fourier(address, there, back, position, momentum)


def _plan_direct(
    source: Array, out: Array, sign: int, shape: tuple[int, ...], batch: int, threads: int
) -> tuple[Any, int]:
    library = _direct_library()
    lengths = (ctypes.c_int * len(shape))(*shape)
    layouts = [
        part
        for array in (source, out)
        for part in (ctypes.c_void_p(array.ctypes.data), None, 1, math.prod(shape))
    ]
    library.fftw_plan_with_nthreads(threads)
    library.fftw_set_timelimit(ctypes.c_double(_PLANNING_SECONDS))
    address = library.fftw_plan_many_dft(len(shape), lengths, batch, *layouts, sign, _FLAGS)
    weakref.finalize(source, _destroy, library, address).atexit = False
    return library.fftw_execute, address


def _destroy(library: Any, address: int) -> None:
    with _planner:
        library.fftw_destroy_plan(ctypes.c_void_p(address))


def _plan_portable(
    source: Array, out: Array, sign: int, shape: tuple[int, ...], batch: int, threads: int
) -> tuple[Any, int]:
    transform = pyfftw.FFTW(
        *(a[: batch * math.prod(shape)].reshape(batch, *shape) for a in (source, out)),
        axes=tuple(range(1, len(shape) + 1)),
        direction="FFTW_FORWARD" if sign < 0 else "FFTW_BACKWARD",
        threads=threads,
        planning_timelimit=_PLANNING_SECONDS,
    )
    weakref.finalize(source, _release, [transform]).atexit = False
    return _PORTABLE_EXECUTE, id(transform)


def _release(holder: list[Any]) -> None:
    with _planner:
        holder.clear()


def _direct_library() -> Any:
    return None if os.environ.get("QUTIP_TDOCT_FFT") == "portable" else _find_library()


@functools.cache
def _find_library() -> Any:
    try:
        library = ctypes.CDLL(pyfftw.pyfftw.__file__)
        library.fftw_plan_many_dft.restype = ctypes.c_void_p
        for name in ("execute", "destroy_plan", "plan_with_nthreads", "set_timelimit"):
            getattr(library, f"fftw_{name}").restype = None
    except (OSError, AttributeError):
        return None
    return library
