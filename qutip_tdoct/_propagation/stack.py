"""Several members of an ensemble as one `System`, so that they share a sweep.

Small members that differ only in their matrices are *alike*, and run side by side in the lanes of
the processor's vector registers. `in_groups` finds them, and `stack` joins them. For the paper's
scheme, `stack` also joins members that are not alike, into a block-diagonal system.

Two uses of that follow. `measure_each` measures many systems under one field, and `from_the_middle`
orders the members of an ensemble by how typical they are.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse

from .._controls.limits import Limits
from .._utils import Array, side_by_side, slices
from .._utils.matrices import SMALL, Matrix, compact
from .._utils.validate import steps
from .kernels.choice import Dynamics, candidates
from .kernels.grids.dynamics import Diagonal, GridDynamics, LevelCoupling
from .kernels.lanes.dynamics import in_lanes
from .kernels.matrices.dynamics import MatrixDynamics
from .kernels.probes import VECTOR
from .propagator import measure
from .system import Drive, Probe, System

_FEWEST = 4  # For fewer members it is not worth compiling another backend.
_CALL = 3e5  # The nanoseconds that Python takes for a member's value and gradient on its own.


def _in_lanes(systems: list[System]) -> tuple[Dynamics, Drive | None]:
    """Return the dynamics and the drive of members that have the same `signature`."""
    if drives := [system.drive for system in systems if system.drive]:
        return (drive := drives[0].shared_with(drives)).dynamics, drive
    parts: list[Any] = [system.dynamics for system in systems]
    return in_lanes(parts), None


def in_groups(systems: list[System], field: Array) -> list[list[int]]:
    """Return the members' indices in groups: those that are to share lanes, and others alone."""
    found: dict[Hashable, list[int]] = {}
    for k, system in enumerate(systems):
        found.setdefault(signature(system) or k, []).append(k)
    return [
        group
        for own in found.values()
        for group in ([own] if _gains([systems[k] for k in own], field) else [[k] for k in own])
    ]


def signature(system: System) -> Hashable | None:
    """Return a key that is equal for members that are alike; None for one that cannot run in lanes.

    They must have the same sizes, the same coefficients over time, and the same functions of names.
    """
    own, drive = system.dynamics, system.drive
    if not isinstance(own, MatrixDynamics) or own.levels > SMALL or (drive and not drive.signature):
        return None
    sizes = own.levels, own.copies, own.is_liouvillian, own.coefficients.shape
    return sizes, own.coefficients.tobytes(), drive.signature if drive else len(own.controls)


def _gains(systems: list[System], field: Array) -> bool:
    """Tell whether members that are alike run quicker in lanes than one by one, under `field`.

    Lanes have only a series for the exponential, which stiff members make long.
    """
    if len(systems) < _FEWEST:
        return False
    if all(getattr(system.dynamics, "is_two_level", False) for system in systems):
        return True
    dt, chosen = steps(systems[0].times), np.unique(np.linspace(0, len(systems) - 1, 5).astype(int))
    alone = [
        candidates(dynamics, dt, inputs.field)[0].cost + _CALL / len(dt)
        for dynamics, inputs in (systems[k].under(field) for k in chosen)
    ]
    dynamics, drive = _in_lanes(systems)
    dynamics, inputs = replace(systems[0], dynamics=dynamics, drive=drive).under(field)
    return candidates(dynamics, dt, inputs.field)[0].cost < len(systems) * np.mean(alone)


_TOGETHER = "method 'monotonic' steps an ensemble's members together, so"
_INSTEAD = "Use method 'auto' or 'lbfgs'."


def stack(systems: list[System], are_alike: bool = True) -> System:
    """Return one system for all members, with states end to end and columns side by side."""
    if len(systems) == 1:
        return systems[0]
    starts = accumulate((system.dynamics.size for system in systems), initial=0)
    columns = accumulate((system.columns for system in systems), initial=0)
    probes = [
        probe.moved(start, column)
        for system, start, column in zip(systems, starts, columns, strict=False)
        for probe in system.probes
    ]
    if len({probe.transform for probe in probes if probe.transform}) > 1:
        raise ValueError(f"{_TOGETHER} their targets must be on grids of one shape. {_INSTEAD}")
    dynamics, drive = _in_lanes(systems) if are_alike else (_block_diagonal(systems), None)
    highest_kind = max(system.highest_kind for system in systems)
    initial = np.concatenate([system.initial for system in systems])
    return System(
        systems[0].times, dynamics, initial, probes, systems[0].limits, highest_kind, drive
    )


def _block_diagonal(systems: list[System]) -> Dynamics:
    """Return the dynamics of any members as one block-diagonal H, or as one batch on a grid."""
    parts: list[Any] = [system.dynamics for system in systems]
    shapes = {
        (p.shape, p.walls, p.levels, p.after) if isinstance(p, GridDynamics) else None
        for p in parts
    }
    if len(shapes) > 1:
        raise ValueError(
            f"{_TOGETHER} they must all be in a basis or on grids of one shape, but the grid "
            f"shapes are {shapes}. {_INSTEAD}"
        )
    if isinstance(parts[0], GridDynamics):
        return GridDynamics(
            parts[0].shape,
            sum(part.batch for part in parts),
            _diagonal([part.kinetic for part in parts]),
            _diagonal([part.potential for part in parts]),
            np.hstack([part.controls for part in parts]),
            np.hstack([part.kicks for part in parts]),
            levels=parts[0].levels,
            after=parts[0].after,
            couplings=_couplings(parts),
            walls=parts[0].walls,
        )
    parts = [_one_copy(part) for part in parts]
    drift = [
        _blocks([term if i == k else 0 * other.controls[0] for i, other in enumerate(parts)])
        for k, part in enumerate(parts)
        for term in part.drift[1:]
    ]
    # The first term of each is the constant one.
    return MatrixDynamics(
        [_blocks([part.drift[0] for part in parts]), *drift],
        side_by_side(np.ones((1, 1)), *(part.coefficients[:, 1:] for part in parts)),
        [_blocks(own) for own in zip(*(part.controls for part in parts), strict=True)],
    )


def _couplings(parts: list[GridDynamics]) -> list[LevelCoupling]:
    """Return all members' couplings between internal levels, each padded with 0 for the others."""
    ends, out = np.cumsum([part.batch for part in parts]), []
    for part, end in zip(parts, ends, strict=True):
        widths = [(end - part.batch, ends[-1] - end), *[(0, 0)] * 3]
        out += [one._replace(matrices=np.pad(one.matrices, widths)) for one in part.couplings]
    return out


def _one_copy(part: MatrixDynamics) -> MatrixDynamics:
    """Return the dynamics of several kets as block-diagonal ones of one long ket."""
    drift = [_blocks([matrix] * part.copies) for matrix in part.drift]
    controls = [_blocks([matrix] * part.copies) for matrix in part.controls]
    return MatrixDynamics(drift, part.coefficients, controls)


def _blocks(matrices: Sequence[Matrix]) -> Matrix:
    """Return the block-diagonal matrix with these blocks."""
    return compact(sparse.block_diag(list(map(sparse.csr_array, matrices))))


def _diagonal(parts: list[Diagonal]) -> Diagonal:
    """Return the members' kinetic or potential energies as one diagonal, end to end."""
    rows = max(len(part.table) for part in parts)
    tables = [p.table if len(p.table) else np.zeros((rows, p.table.shape[1])) for p in parts]
    return Diagonal(
        sparse.block_diag([sparse.coo_array(part.terms) for part in parts]).toarray(),
        side_by_side(*(part.coefficients for part in parts)),
        np.hstack(tables),
    )


_BATCH_BYTES = 8e6


def measure_each(
    systems: list[System], field: Array, moving: bool = True, first: int = 0
) -> Iterator[Array]:
    """Yield the measured values of each system under `field`, of shape (points - first, columns).

    Systems that are alike share a sweep, which stores nothing. For `moving`, see `measure`.
    """
    each = 16 * (field.shape[1] + 1 - first) * max(system.columns for system in systems)
    count = max(16, int(_BATCH_BYTES // each))
    for start in range(0, len(systems), count):
        batch, found = systems[start : start + count], dict[int, Array]()
        for group in in_groups(batch, field):
            whole = replace(stack([batch[k] for k in group]), first_measured=first)
            columns = slices(batch[k].columns for k in group)
            measured = measure(whole, field, moving)[0]
            found.update((k, measured[:, own]) for k, own in zip(group, columns, strict=True))
        yield from (found[k] for k in range(len(batch)))


_VECTORS, _TIMES = 6, 24


def from_the_middle(systems: list[System], limits: Limits, field: Array) -> Array:
    """Return the index of the most central member, and then those of the others by their distance.

    Users give no parameter to sort by. So the members are compared by their states under one field,
    which is `field` plus ramps that turn the state by about a radian.
    """
    ramps = 1 + np.cos(np.outer(1 + np.arange(len(field)), np.linspace(0, np.pi, field.shape[1])))
    change = ramps * limits.shapes * [[control.index is None] for control in limits.controls]
    field = limits.project(field + change / (limits.turns(change)[:, None] + 1e-200)).field
    probed = [replace(system, probes=_random_probes(system.dynamics.size)) for system in systems]
    marks = np.array(list(map(_fingerprint, measure_each(probed, field))))
    middle = marks[np.linalg.norm(marks - marks.mean(axis=0), axis=1).argmin()]
    return np.argsort(np.linalg.norm(marks - middle, axis=1), kind="stable")


def _random_probes(size: int) -> list[Probe]:
    """Return probes for the overlaps with a few random vectors, the same in every call."""
    vectors = np.random.default_rng(0).normal(size=(_VECTORS, 2 * size)).view(complex)
    return [Probe(VECTOR, size, one, np.ones(1), column=k) for k, one in enumerate(vectors)]


def _fingerprint(measured: Array) -> Array:
    """Return ``|<r|psi(t)>|**2 / t`` for some random r, which a global phase does not change.

    Early times count most, since the states of two members drift apart only up to a limit.
    """
    points = np.ceil(np.linspace(0, len(measured) - 1, _TIMES + 1)[1:]).astype(int)
    return (abs(measured[points]) ** 2 / points[:, None]).ravel()
