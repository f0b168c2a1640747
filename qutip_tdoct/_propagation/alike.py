"""Which members of an ensemble are alike, and their common dynamics and drive."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._utils import Array
from .._utils.matrices import SMALL
from .._utils.validate import steps
from .drive import Drive, Inputs, SpanExceeded
from .kernels.choice import Dynamics, candidates
from .kernels.lanes.dynamics import in_lanes
from .kernels.matrices.dynamics import MatrixDynamics
from .model import Model

_FEWEST = 4  # For fewer members it is not worth compiling another backend.
_CALL = 3e5  # The nanoseconds that Python takes for a member's value and gradient on its own.


@dataclass(frozen=True)
class SharedDrive:
    """The drive of members that have the same functions, which the `leader` calls for all."""

    leader: Drive
    members: list[Drive]
    likeness = None

    @cached_property
    def dynamics(self) -> Dynamics:
        parts: list[Any] = [one.following(self.leader).dynamics for one in self.members]
        return in_lanes(parts)

    @property
    def functions(self) -> list[Any]:
        return self.leader.functions

    def following(self, leader: Drive) -> Drive:
        raise NotImplementedError

    def inputs(self, field: Array) -> Inputs:
        with self._widening():
            return self.leader.inputs(field)

    def slopes(self, field: Array, inputs: Inputs, slopes: Array, sensitivity: Array) -> Array:
        with self._widening():
            return self.leader.slopes(field, inputs, slopes, sensitivity)

    @contextmanager
    def _widening(self) -> Iterator[None]:
        try:
            yield
        except SpanExceeded as exceeded:
            raise SpanExceeded(replace(self, leader=exceeded.wider)) from None


def joined(models: list[Model]) -> tuple[Dynamics, Drive | None]:
    """Return the dynamics and the drive of members that are alike."""
    if drives := [model.drive for model in models if model.drive]:
        return (drive := SharedDrive(drives[0], drives)).dynamics, drive
    parts: list[Any] = [model.dynamics for model in models]
    return in_lanes(parts), None


def in_groups(models: list[Model], field: Array) -> list[list[int]]:
    """Return the members that are to run in lanes together, and the others one by one."""
    found: dict[Hashable, list[int]] = {}
    for k, model in enumerate(models):
        found.setdefault(_likeness(model) or k, []).append(k)
    return [
        group
        for own in found.values()
        for group in ([own] if _gains([models[k] for k in own], field) else [[k] for k in own])
    ]


def _likeness(model: Model) -> Hashable | None:
    """Return what members must have in common: their sizes, and all that depends on time."""
    own, drive = model.dynamics, model.drive
    if not isinstance(own, MatrixDynamics) or own.levels > SMALL or (drive and not drive.likeness):
        return None
    sizes = own.levels, own.copies, own.is_liouvillian, own.coefficients.shape
    return sizes, own.coefficients.tobytes(), drive.likeness if drive else len(own.controls)


def _gains(models: list[Model], field: Array) -> bool:
    """Tell whether lanes are quicker. They have only a series, which stiff members make long."""
    if len(models) < _FEWEST:
        return False
    if all(getattr(model.dynamics, "is_two_level", False) for model in models):
        return True
    dt, chosen = steps(models[0].times), np.unique(np.linspace(0, len(models) - 1, 5).astype(int))
    alone = [
        candidates(dynamics, dt, inputs.field)[0].cost + _CALL / len(dt)
        for dynamics, inputs in (models[k].under(field) for k in chosen)
    ]
    dynamics, drive = joined(models)
    dynamics, inputs = replace(models[0], dynamics=dynamics, drive=drive).under(field)
    return candidates(dynamics, dt, inputs.field)[0].cost < len(models) * np.mean(alone)
