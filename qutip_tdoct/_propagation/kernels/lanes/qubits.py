"""The backend for many two-level kets without loss, each under its own H.

The step and its derivative are the closed form of `matrices.two_level`. With
``H dt = a0 + a . sigma`` and ``z = a . a``,

    U = exp(-i a0) (cos(sqrt z) - i sinc(sqrt z) a . sigma)

Here a SIMD pack holds one real number of each of eight kets, so eight kets are four packs. All
lanes must run the same instructions. So cos and sinc are power series, at an angle that has been
halved until the series converge for every ket, followed by double-angle formulas.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._numerics.compiled.jit import (
    by_reference,
    implements,
    inlined,
    rarely,
    row_of,
    subroutine,
    tail,
)
from ...._numerics.compiled.simd import (
    Pack,
    exchange_lanes,
    exchange_parts,
    load,
    prefetch,
    splat,
    store,
    total,
)
from ...._utils import Array, aligned, pad, squeeze_rows
from .. import interface
from ..matrices.two_level import pauli_weights
from .dynamics import LaneDynamics

_KETS = 8  # The number of kets that are propagated together.
_ORDER = [0, 2, 4, 6, 1, 3, 5, 7]  # Which ket stands in each part of a pack, after `_transposed`.
# The Taylor coefficients, by powers of z, of cos(sqrt z) and of dsinc = 2 d sinc(sqrt z) / dz.
_COS = np.array([(-1) ** k / math.factorial(2 * k) for k in range(8)])
_DSINC = np.array([-((-1) ** k) * (2 * k + 2) / math.factorial(2 * k + 3) for k in range(8)])
# The largest z at which the series of each degree are exact to rounding.
_LARGEST_Z = np.array([(1e-16 * math.factorial(2 * k + 2)) ** (1 / (k + 1)) for k in range(8)])
_LARGEST_ANGLE = 1e7  # Past this the state becomes NaN.

# Eight kets: the real and imaginary parts of their two amplitudes.
Four = tuple[Pack, Pack, Pack, Pack]
Three = tuple[Pack, Pack, Pack]  # A vector (x, y, z) for each of eight kets.
# The degree of the series, the halvings of the angle, and 4**-halvings.
Plan = tuple[int, int, float]


@by_reference
class Qubits(NamedTuple):
    """The `system` of the backend for many qubits.

    Its terms all have real weights: a drift term with a complex coefficient counts as two.
    """

    state: Array
    controls: Array  # (controls,): the index of each control among the terms.
    share: Array  # The start and the stop of the kets that this system propagates, for threads.
    # Flat (groups of kets, terms, 4, 8): the weights of sigma_x, sigma_y, sigma_z and 1 in each
    # term.
    pauli: Array
    norms: Array  # (terms, 2): the largest length of the Pauli vector, and the largest weight of 1.
    dt: Array  # (intervals or 1,)
    coefficients: Array  # (intervals or 1, drift terms), all real.
    weights: Array  # (terms,): the weights on the present interval, times dt.
    gradients: Array  # A pack of running sums for each control.
    levels: int = 2
    lanes: int = _KETS


def build(dynamics: LaneDynamics, dt: Array) -> Qubits:
    """Return the `system` for these dynamics, with steps of the lengths `dt`."""
    drift, controls = pauli_weights(dynamics.drift), pauli_weights(dynamics.controls)
    c, is_complex = dynamics.coefficients, dynamics.is_complex[: len(drift)]
    terms = np.concatenate([drift.real, -drift.imag[is_complex], controls.real])
    pauli = dynamics.by_kets(terms.swapaxes(0, 1).reshape(dynamics.members, -1), _KETS)
    sizes = np.linalg.norm(terms[..., :3], axis=2), abs(terms[..., 3])
    return Qubits(
        state=aligned(dynamics.width),
        controls=np.arange(len(terms) - len(controls), len(terms)),
        share=np.array([0, dynamics.copies]),
        pauli=pad(pauli[..., _ORDER].ravel(), float),
        norms=np.ascontiguousarray(np.max(sizes, axis=2).T),
        dt=squeeze_rows(dt),
        coefficients=np.ascontiguousarray(np.hstack([c.real, c.imag[:, is_complex]])),
        weights=np.zeros(len(terms)),
        gradients=aligned(_KETS * len(controls), float),
    )


@subroutine
def _plan(angle: float) -> Plan:
    """Return how `_cos_sinc` is to reach rounding accuracy for all angles up to `angle`."""
    if not angle < _LARGEST_ANGLE:
        return 1, 0, np.nan
    degree, halvings, factor = 1, 0, 1.0
    while factor * angle * angle > _LARGEST_Z[7]:
        halvings, factor = halvings + 1, factor / 4
    while factor * angle * angle > _LARGEST_Z[degree]:
        degree += 1
    return degree, halvings, factor


@inlined
def _set_weights(system: Qubits, n: int, field: Array) -> tuple[Plan, Plan, bool]:
    """Set ``system.weights`` for interval `n`.

    Return the plan for the rotation angle ``|a|``, the plan for the phase a0, and whether any
    ket can have such a phase.
    """
    dt, drift = system.dt[row_of(system.dt, n)], system.coefficients[row_of(system.coefficients, n)]
    angle = phase = 0.0
    for k in range(len(system.weights)):
        system.weights[k] = dt * (drift[k] if k < len(drift) else field[k - len(drift), n])
        angle += abs(system.weights[k]) * system.norms[k, 0]
        phase += abs(system.weights[k]) * system.norms[k, 1]
    return _plan(angle), _plan(phase), phase != 0


@inlined
def _cos_sinc(z: Pack, plan: Plan) -> Three:
    """Return ``cos(sqrt z)``, ``sinc(sqrt z)`` and ``dsinc = 2 d sinc / dz``, for eight z."""
    degree, halvings, factor = plan
    z = z * splat(factor)
    cos, dsinc = splat(_COS[degree]), splat(_DSINC[degree])
    for k in range(degree - 1, -1, -1):
        cos, dsinc = cos * z + splat(_COS[np.uintp(k)]), dsinc * z + splat(_DSINC[np.uintp(k)])
    sinc = cos - z * dsinc
    if rarely(halvings > 0):
        for _ in range(halvings):
            square = sinc * sinc
            cos, sinc, dsinc = cos * cos - z * square, sinc * cos, cos * dsinc - square
            z, dsinc = z * splat(4.0), dsinc * splat(0.25)
    return cos, sinc, dsinc


@inlined
def _offset(system: Qubits, first: int) -> int:
    """Return where ``system.pauli`` holds the terms of the eight kets from `first` on."""
    return 4 * first * len(system.weights)


@inlined
def _pauli(terms: Array, k: int) -> Three:
    """Return the weights of sigma_x, sigma_y and sigma_z in term `k`, for eight kets."""
    return load(terms, 32 * k), load(terms, 32 * k + 8), load(terms, 32 * k + 16)


@inlined
def _axis(system: Qubits, terms: Array) -> Three:
    """Return the vector a of the present interval, for eight kets."""
    x = y = z = splat(0.0)
    for k in range(len(system.weights)):
        weight, (dx, dy, dz) = splat(system.weights[k]), _pauli(terms, k)
        x, y, z = x + weight * dx, y + weight * dy, z + weight * dz
    return x, y, z


@inlined
def _phased(system: Qubits, terms: Array, plan: Plan, sign: float, ket: Four) -> Four:
    """Return eight kets times their ``exp(-i sign a0)``."""
    angle = splat(0.0)
    for k in range(len(system.weights)):
        angle = angle + splat(sign * system.weights[k]) * load(terms, 32 * k + 24)
    (cos, sinc, _), (p, q, r, t) = _cos_sinc(angle * angle, plan), ket
    sin = sinc * angle
    return cos * p + sin * q, cos * q - sin * p, cos * r + sin * t, cos * t - sin * r


@inlined
def _transposed(a: Pack, b: Pack, c: Pack, d: Pack) -> Four:
    """Turn eight kets that lie end to end into a pack for each of their four reals, or back."""
    (a, b), (c, d) = exchange_parts(a, b), exchange_parts(c, d)
    (a, c), (b, d) = exchange_lanes(a, c), exchange_lanes(b, d)
    return a, b, c, d


@inlined
def _load_kets(state: Array, first: int) -> Four:
    """Read the eight kets from ket `first` on."""
    own = tail(state, 2 * first)
    return _transposed(load(own, 0), load(own, 4), load(own, 8), load(own, 12))


@inlined
def _store_kets(state: Array, first: int, ket: Four) -> None:
    """Write eight kets to `state`, from ket `first` on."""
    packs = _transposed(*ket)
    for k in range(4):
        store(state, 2 * first + 4 * k, packs[k])


@inlined
def _rotated(cos: Pack, sinc: Pack, axis: Three, ket: Four) -> Four:
    """Return ``cos - i sinc axis . sigma`` times each of eight kets."""
    x, y, z, (p, q, r, t) = sinc * axis[0], sinc * axis[1], sinc * axis[2], ket
    return (
        cos * p + z * q + x * t - y * r,
        cos * q - z * p - x * r - y * t,
        cos * r - z * t + x * q + y * p,
        cos * t + z * r - x * p + y * q,
    )


@inlined
def _elements(chi: Four, psi: Four) -> tuple[Pack, Three, Pack]:
    """Return ``Re <chi|psi>``, ``Im <chi|sigma|psi>`` and ``Im <chi|psi>``, for eight kets."""
    (e, f, g, h), (p, q, r, t) = chi, psi
    pauli = (
        e * t - f * r + g * q - h * p,
        g * p + h * q - e * r - f * t,
        e * q - f * p - g * t + h * r,
    )
    return e * p + f * q + g * r + h * t, pauli, e * q - f * p + g * t - h * r


@inlined
def _inner(a: Three, b: Three) -> Pack:
    """Return the scalar product ``a . b`` for each of eight kets."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _sum(pack: Pack) -> float:
    """Return the sum of the eight real numbers in a pack."""
    return total(pack).real + total(pack).imag


@implements(interface.step, Qubits)
def _step(system: Qubits, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    """Apply each ket's own U, for this system's share of the kets."""
    rotation, phase, has_phase = _set_weights(system, n, field)
    for first in range(system.share[0], system.share[1], _KETS):
        terms, ket = tail(system.pauli, _offset(system, first)), _load_kets(psi, first)
        for k in range(4):
            prefetch(upcoming, 2 * first + 4 * k)
        if has_phase:
            ket = _phased(system, terms, phase, 1.0, ket)
        axis = _axis(system, terms)
        cos, sinc, _ = _cos_sinc(_inner(axis, axis), rotation)
        _store_kets(psi, first, _rotated(cos, sinc, axis, ket))


@implements(interface.step_back, Qubits)
def _step_back(
    system: Qubits, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    """Apply the adjoint of each ket's own U to `chi`, and sum the gradient over the kets."""
    (rotation, phase, has_phase), gradients = _set_weights(system, n, field), system.gradients
    for j in range(len(out)):
        store(gradients, _KETS * j, splat(0.0))
    for first in range(system.share[0], system.share[1], _KETS):
        terms = tail(system.pauli, _offset(system, first))
        bra = _load_kets(chi, first)
        ket = _load_kets(psi, first)
        if has_phase:
            bra = _phased(system, terms, phase, -1.0, bra)
        axis = _axis(system, terms)
        cos, sinc, dsinc = _cos_sinc(_inner(axis, axis), rotation)
        _store_kets(chi, first, _rotated(cos, splat(0.0) - sinc, axis, bra))
        real, (x, y, z), _ = _elements(bra, ket)
        radial = dsinc * _inner(axis, (x, y, z)) - sinc * real
        by_axis = (
            sinc * x + radial * axis[0],
            sinc * y + radial * axis[1],
            sinc * z + radial * axis[2],
        )
        for j in range(len(out)):
            k = system.controls[j]
            gradient = _inner(_pauli(terms, k), by_axis)
            if rarely(system.norms[k, 1] != 0):
                gradient = (
                    gradient + load(terms, 32 * k + 24) * _elements(_load_kets(chi, first), ket)[2]
                )
            store(gradients, _KETS * j, load(gradients, _KETS * j) + gradient)
    for j in range(len(out)):
        out[j] = _sum(load(gradients, _KETS * j))


@implements(interface.coupling, Qubits)
def _coupling(system: Qubits, j: int, chi: Array, psi: Array) -> float:
    """Return ``Im <chi|controls[j]|psi>``, summed over this system's share of the kets."""
    k, value = system.controls[j], splat(0.0)
    for first in range(system.share[0], system.share[1], _KETS):
        terms = tail(system.pauli, _offset(system, first))
        _, pauli, imag = _elements(_load_kets(chi, first), _load_kets(psi, first))
        value = value + _inner(_pauli(terms, k), pauli) + load(terms, 32 * k + 24) * imag
    return _sum(value)
