"""The order of an ensemble's members, from its middle outwards.

Users give no parameter to sort by, so members are compared by their states under one seeded field.
"""

from dataclasses import replace

import numpy as np

from .._controls.limits import Limits
from .._utils import Array
from .kernels.probes import VECTOR
from .model import Model
from .probe import Probe
from .readings import each_ones_readings

_VECTORS, _TIMES = 6, 24


def from_the_middle(models: list[Model], limits: Limits, field: Array) -> Array:
    """Return the index of the most central member, and then the others by their distance."""
    ramps = 1 + np.cos(np.outer(1 + np.arange(len(field)), np.linspace(0, np.pi, field.shape[1])))
    change = ramps * [control.shape * (control.index is None) for control in limits.controls]
    field = limits.project(field + change / (limits.turns(change)[:, None] + 1e-200)).field
    probed = [replace(model, probes=_random_probes(model.dynamics.size)) for model in models]
    marks = np.array(list(map(_signature, each_ones_readings(probed, field))))
    middle = marks[np.linalg.norm(marks - marks.mean(axis=0), axis=1).argmin()]
    return np.argsort(np.linalg.norm(marks - middle, axis=1), kind="stable")


def _random_probes(size: int) -> list[Probe]:
    vectors = np.random.default_rng(0).normal(size=(_VECTORS, 2 * size)).view(complex)
    return [Probe(VECTOR, size, one, np.ones(1), column=k) for k, one in enumerate(vectors)]


def _signature(readings: Array) -> Array:
    """Return ``|<r|psi(t)>|**2 / t`` for some random r, which a global phase does not change.

    Early times count most, since the states of two members drift apart only up to a limit.
    """
    points = np.ceil(np.linspace(0, len(readings) - 1, _TIMES + 1)[1:]).astype(int)
    return (abs(readings[points]) ** 2 / points[:, None]).ravel()
