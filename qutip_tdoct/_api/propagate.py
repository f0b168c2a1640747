"""Propagation under a given Hamiltonian, with no optimisation."""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Outcome
from .._checks.diagnostics import diagnose
from .._checks.problem import checked
from .._problem.discretise import discretise
from .._problem.statement import read
from .._results.details import Computed
from .._utils import Args, EOpsLike, OptionsLike, QobjEvoLike, StateLike, warn
from .._utils.extremes import explained
from .._utils.validate import NotFinite
from .options import read_options
from .result import Evolution

_OPTIONS = ("store_states", "store_final_state", "check_step", "max_memory")


@explained
def propagate(
    H: QobjEvoLike,
    psi0: StateLike,
    tlist: ArrayLike,
    *,
    c_ops: QobjEvoLike | Sequence[QobjEvoLike] | None = None,
    e_ops: EOpsLike | None = None,
    args: Args | None = None,
    options: OptionsLike | None = None,
) -> Evolution:
    """Solve the equation of motion, on the optimiser's backends and with its checks.

    Unlike ``sesolve``, it takes one step for each interval of `tlist`, with `H`
    held at the midpoint. It warns if those steps are too long.

    Parameters
    ----------
    H, psi0, tlist, c_ops, e_ops, args
        As for `optimize_td_target`.
    options : dict, optional
        ``store_states``, ``store_final_state``, ``check_step`` and ``max_memory``, as there.

    Returns
    -------
    qutip.Result
        It also has ``absorbed``, ``plot``, ``plot_occupations`` and
        ``plot_density``, as a `Result` has. Its ``step_error``, ``grid_error`` and
        ``cutoff_error`` are those of the final state, as distances that ignore the
        global phase.

    Examples
    --------
    >>> H0, x, grid = tdoct.models.hydrogen_1d()
    >>> H = [H0, [x, "0.1 * sin(0.395 * t)"]]
    >>> result = tdoct.propagate(H, grid.eigenstates(H0, 1)[1][0], np.linspace(0, 150, 3001))
    >>> bool(result.absorbed > 0.1)
    True
    """
    settings = read_options(options)
    # It has no progress bar, so it is fine to turn that off.
    idle = _OPTIONS if settings.progress_bar else (*_OPTIONS, "progress_bar")
    if others := [k for k, value in (options or {}).items() if k not in idle and value is not None]:
        raise ValueError(f"propagate takes the options {_OPTIONS}, but got {others[0]!r}.")
    statement = read(H, psi0, tlist, c_ops=c_ops, e_ops=e_ops, args=args, optimises=False)
    problem = checked(discretise(statement))
    began, details = time.perf_counter(), Computed(problem, None, settings.store_states)
    trajectory = details.trajectory
    if not np.isfinite(trajectory.frames).all():
        raise NotFinite(
            "The state must stay finite, but overflows. Either H amplifies it without bound, or "
            "the energies times the time step are beyond reach: check the units of H and tlist."
        )
    _ = details.e_data  # Now, while the functions in e_ops still mean the same.
    warnings, (sizes,) = diagnose(
        [Outcome(trajectory, None, settings.check_step, settings.max_memory)]
    )
    for warning in warnings:
        warn(warning)
    backend, propagator = trajectory.propagator.backend[:2]
    stats = {"backend": backend, "propagator": propagator, "run time": time.perf_counter() - began}
    kept = {key: getattr(settings, key) for key in _OPTIONS}
    final = problem.layout.state(trajectory.frames[-1])
    return Evolution(problem.statement.tlist, final, details, sizes, stats, kept)
