"""FFTW transforms that compiled code can call.

pyFFTW makes and destroys all plans, under the lock that a user's own planning
takes too. The direct path then calls ``fftw_execute`` on the plan. Where that
symbol or the plan cannot be found, the portable path hands the kernels a C
callback of the same signature that runs the ``pyfftw.FFTW`` object. The callback
executes no Python bytecode, so Ctrl-C cannot make it skip a transform.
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

from .._base import Array, aligned, padded

_PLANNING_SECONDS = 1.0  # Planning cannot be interrupted.
_THREADS_FROM = 2**14  # Fewer points than this never gain from threads.
_PORTABLE_EXECUTE = ctypes.CFUNCTYPE(None, ctypes.py_object)(pyfftw.FFTW.execute)

_planner = threading.RLock()  # A fork must not copy the planner half-way.
_forks: list[bool] = []  # FFTW's threads do not survive a fork: a child would wait for ever.


def _enter_child() -> None:
    _forks.append(True)
    _planner.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_planner.acquire, after_in_parent=_planner.release, after_in_child=_enter_child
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


def plan(shape: tuple[int, ...], batch: int = 1, threads: int = 1, distance: int = 0) -> Fourier:
    """Plan `batch` transforms of `shape`, on several `threads` if that is faster.

    They lie `distance` apart, or end to end. The plans live as long as the position buffer does.
    """
    if threads == 1 or _forks or batch * math.prod(shape) < _THREADS_FROM:
        return _plan(shape, batch, 1, distance)
    return _plan(shape, batch, _best_threads(shape, batch, threads), distance)


def path() -> str:
    """Name the way in which FFTW is reached."""
    return "direct" if _direct_execute() else "portable"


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


def _plan(shape: tuple[int, ...], batch: int, threads: int, distance: int = 0) -> Fourier:
    points = math.prod(shape)
    used = batch * (distance or points)
    position, momentum = aligned(padded(used)), aligned(padded(used))
    x, k = (
        a[:used].reshape(batch, -1)[:, :points].reshape(batch, *shape) for a in (position, momentum)
    )
    with _planner:
        transforms = [
            _transform(x, k, "FFTW_FORWARD", threads),
            _transform(k, x, "FFTW_BACKWARD", threads),
        ]
    weakref.finalize(position, _release, transforms).atexit = False
    position[:] = momentum[:] = 0
    if function := _direct_execute():
        there, back = map(_plan_address, transforms)
    else:
        function, (there, back) = _address(_PORTABLE_EXECUTE), map(id, transforms)
    return Fourier(function, there, back, position, momentum)


def _transform(source: Array, out: Array, direction: str, threads: int) -> pyfftw.FFTW:
    return pyfftw.FFTW(
        source,
        out,
        axes=tuple(range(1, source.ndim)),
        direction=direction,
        flags=("FFTW_MEASURE", "FFTW_DESTROY_INPUT"),
        threads=threads,
        planning_timelimit=_PLANNING_SECONDS,
    )


def _release(transforms: list[pyfftw.FFTW]) -> None:
    with _planner:
        transforms.clear()


def _plan_address(transform: pyfftw.FFTW) -> int:
    """Return FFTW's own plan, or 0 if the object is not laid out as ``pyfftw.pxd`` declares.

    There the plan stands just before the two arrays and their data pointers.
    """
    count = type(transform).__basicsize__ // ctypes.sizeof(ctypes.c_size_t)
    words = list((ctypes.c_size_t * count).from_address(id(transform)))
    arrays = transform.input_array, transform.output_array
    marks = [word for array in arrays for word in (id(array), array.ctypes.data)]
    return next((words[k] for k in range(count) if words[k + 1 : k + 5] == marks), 0)


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _direct_execute() -> int:
    return 0 if os.environ.get("QUTIP_TDOCT_FFT") == "portable" else _find_execute()


@functools.cache
def _find_execute() -> int:
    try:
        function = ctypes.CDLL(pyfftw.pyfftw.__file__).fftw_execute
    except (OSError, AttributeError):
        return 0
    with _planner:
        found = _plan_address(_transform(aligned((1, 4)), aligned((1, 4)), "FFTW_FORWARD", 1))
    return _address(function) if found else 0
