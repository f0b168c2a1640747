"""Fourier and sine transforms by FFTW, which compiled code can call.

`plan` returns a `Fourier`, which owns a position buffer and a momentum buffer. `to_momentum` and
`to_position` transform from one into the other, and may destroy their input. A periodic axis is
expanded in plane waves, and an axis with hard walls in sines.

pyFFTW makes and destroys all plans, under the lock that a user's own planning takes too. There
are two ways to run a plan:

- The *direct* path calls FFTW's ``fftw_execute`` on it.
- Where that symbol or the plan cannot be found, the *portable* path hands the kernels a C
  callback of the same signature, which runs the ``pyfftw.FFTW`` object. The callback executes
  no Python bytecode, so Ctrl-C cannot make it skip a transform.
"""

import ctypes
import functools
import math
import os
import threading
import time
import weakref
from typing import Any, NamedTuple

import numpy as np
import pyfftw
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..._utils import Array, aligned, padded
from .jit import by_reference, inlined

_PLANNING_SECONDS = 1.0  # The time limit of planning, which cannot be interrupted.
_THREADS_FROM = 2**14  # Fewer points than this never gain from threads.
_PORTABLE_EXECUTE = ctypes.CFUNCTYPE(None, ctypes.py_object)(pyfftw.FFTW.execute)

# Held while planning and across a fork, so that a child never copies a plan half made.
_planner = threading.RLock()
# Not empty in a forked child. FFTW's threads do not survive a fork, so a child that used them would
# wait for ever.
_forks: list[bool] = []


def _enter_child() -> None:
    """Note that this process is a forked child, and release the lock held across the fork."""
    _forks.append(True)
    _planner.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_planner.acquire, after_in_parent=_planner.release, after_in_child=_enter_child
    )


@by_reference
class Fourier(NamedTuple):
    """A transform between two fixed buffers, and its adjoint.

    The adjoint times `scale` is the inverse. Each direction is up to two plans: one for the
    sines of the axes with walls, and one for the plane waves of the other axes.
    """

    execute: int  # The address of the function that runs a plan.
    there: tuple[int, int]  # The addresses of the plans from position to momentum; 0 for none.
    back: tuple[int, int]  # The same from momentum to position.
    position: Array
    momentum: Array
    scale: float
    # The indices of the highest sines, which FFTW normalises differently from the rest.
    highest: Array


@intrinsic
def execute(_: Any, function: Any, plan: Any) -> Any:
    """Call ``function(plan)``, where both are given by their addresses."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer]).as_pointer()
        callee = builder.inttoptr(args[0], kind)
        builder.call(callee, [builder.inttoptr(args[1], pointer)])
        return context.get_dummy_value()

    return types.void(types.intp, types.intp), generate


@inlined
def to_momentum(plans: Fourier) -> None:
    """Transform ``plans.position`` into ``plans.momentum``."""
    _execute_all(plans.execute, plans.there)
    for i in plans.highest:
        plans.momentum[i] *= math.sqrt(0.5)


@inlined
def to_position(plans: Fourier) -> None:
    """Transform ``plans.momentum`` into ``plans.position``, without the factor `scale`."""
    for i in plans.highest:
        plans.momentum[i] *= math.sqrt(2.0)
    _execute_all(plans.execute, plans.back)


@inlined
def _execute_all(function: int, plans: tuple[int, int]) -> None:
    """Run the one or two plans of a direction."""
    execute(function, plans[0])
    if plans[1]:
        execute(function, plans[1])


def no_transform() -> Fourier:
    """Return a placeholder for kernels that will never transform."""
    return Fourier(0, (0, 0), (0, 0), aligned(0), aligned(0), 1.0, np.zeros(0, np.uintp))


def plan(
    shape: tuple[int, ...],
    batch: int = 1,
    threads: int = 1,
    distance: int = 0,
    walls: tuple[bool, ...] = (),
) -> Fourier:
    """Plan `batch` transforms of arrays of `shape`, on several `threads` if that is faster.

    The arrays begin `distance` entries apart in the buffers, or lie end to end if that is 0.
    `walls` marks the axes that take sines. The plans live as long as the position buffer does.
    """
    if threads > 1 and not _forks and batch * math.prod(shape) >= _THREADS_FROM:
        return _plan(shape, walls, batch, _best_threads(shape, walls, batch, threads), distance)
    return _plan(shape, walls, batch, 1, distance)


def path() -> str:
    """Return "direct" or "portable": the way in which compiled code reaches FFTW."""
    return "direct" if _direct_execute() else "portable"


@functools.cache
def _best_threads(shape: tuple[int, ...], walls: tuple[bool, ...], batch: int, threads: int) -> int:
    """Time the transforms, and return `threads` if they save a fifth of the time, or else 1."""

    def seconds(count: int) -> float:
        fourier = _plan(shape, walls, batch, count)
        run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(fourier.execute)
        times = []
        for _ in range(7):
            start = time.perf_counter()
            # The work between transforms pulls the data back to one core.
            fourier.position.fill(1)
            list(map(run, filter(None, fourier.there)))
            fourier.momentum.fill(1)
            list(map(run, filter(None, fourier.back)))
            times.append(time.perf_counter() - start)
        return sorted(times)[3]

    return threads if seconds(threads) < 0.8 * seconds(1) else 1


def _plan(
    shape: tuple[int, ...], walls: tuple[bool, ...], batch: int, threads: int, distance: int = 0
) -> Fourier:
    """Allocate the buffers and make the plans, for exactly this number of `threads`."""
    points = math.prod(shape)
    used = batch * (distance or points)
    position, momentum = aligned(padded(used)), aligned(padded(used))
    x, k = (
        a[:used].reshape(batch, -1)[:, :points].reshape(batch, *shape) for a in (position, momentum)
    )
    sines = [1 + axis for axis, walled in enumerate(walls) if walled]
    waves = [axis for axis in range(1, x.ndim) if axis not in sines]
    there, back = [], []
    with _planner:
        if sines:  # A sine transform takes the real and the imaginary parts as two signals.
            a, b = (one[..., None].view(float) for one in (x, x if waves else k))
            there.append(_transform(a, b, sines, ["FFTW_RODFT10"] * len(sines), threads))
            back.append(_transform(b, a, sines, ["FFTW_RODFT01"] * len(sines), threads))
        if waves:
            there.append(_transform(x, k, waves, "FFTW_FORWARD", threads))
            back.insert(0, _transform(k, x, waves, "FFTW_BACKWARD", threads))
    weakref.finalize(position, _release, there + back).atexit = False
    position[:] = momentum[:] = 0
    function, find = (
        (f, _plan_address) if (f := _direct_execute()) else (_address(_PORTABLE_EXECUTE), id)
    )
    plans: Any = [(*map(find, own), 0)[:2] for own in (there, back)]
    places = np.arange(used).reshape(batch, -1)[:, :points].reshape(x.shape)
    highest = np.array([i for axis in sines for i in places.take(-1, axis).flat], np.uintp)
    return Fourier(
        function, plans[0], plans[1], position, momentum, 0.5 ** len(sines) / points, highest
    )


def _transform(source: Array, out: Array, axes: list[int], kind: Any, threads: int) -> pyfftw.FFTW:
    """Plan one transform from `source` to `out`. The caller must hold `_planner`."""
    flags = "FFTW_MEASURE", "FFTW_DESTROY_INPUT"
    return pyfftw.FFTW(source, out, axes, kind, flags, threads, _PLANNING_SECONDS)


def _release(transforms: list[pyfftw.FFTW]) -> None:
    """Destroy the plans, under the planner's lock."""
    with _planner:
        transforms.clear()


def _plan_address(transform: pyfftw.FFTW) -> int:
    """Return the address of FFTW's own plan inside a pyFFTW object, or 0 if it is not found.

    In the layout that ``pyfftw.pxd`` declares, the plan stands just before the two arrays and
    their data pointers, so the object's memory is searched for those four words.
    """
    count = type(transform).__basicsize__ // ctypes.sizeof(ctypes.c_size_t)
    words = list((ctypes.c_size_t * count).from_address(id(transform)))
    arrays = transform.input_array, transform.output_array
    marks = [word for array in arrays for word in (id(array), array.ctypes.data)]
    return next((words[k] for k in range(count) if words[k + 1 : k + 5] == marks), 0)


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _direct_execute() -> int:
    """Return the address of ``fftw_execute``, or 0 if the portable path is to be taken."""
    return 0 if os.environ.get("QUTIP_TDOCT_FFT") == "portable" else _find_execute()


@functools.cache
def _find_execute() -> int:
    """Return the address of ``fftw_execute``, or 0 if it or a trial plan cannot be found."""
    try:
        function = ctypes.CDLL(pyfftw.pyfftw.__file__).fftw_execute
    except (OSError, AttributeError):
        return 0
    with _planner:
        found = _plan_address(_transform(aligned((1, 4)), aligned((1, 4)), [1], "FFTW_FORWARD", 1))
    return _address(function) if found else 0
