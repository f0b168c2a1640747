"""The backend for one or two kets of a two-level system without loss, in closed form.

With ``H dt = a0 + a . sigma`` and ``z = a . a``, the step is

    U = exp(-i a0) (cos(sqrt z) - i sinc(sqrt z) a . sigma),    sinc(x) = sin(x) / x

Its derivative by the vector a, which gives the exact gradient, is

    dU/da = exp(-i a0) (a (-sinc - i dsinc a . sigma) - i sinc sigma),    dsinc = 2 d sinc / dz
"""

import math
from typing import NamedTuple

import numpy as np

from ...._numerics.compiled.jit import (
    by_reference,
    fused,
    implements,
    inlined,
    rarely,
    row_of,
    tail,
)
from ...._utils import Array, aligned, squeeze_rows
from ...._utils.matrices import Matrix
from .. import interface
from .dynamics import MatrixDynamics

# sigma_x, sigma_y, sigma_z and the identity.
_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]], [[1, 0], [0, 1]]])

Vector = tuple[float, float, float]


@by_reference
class ClosedForm(NamedTuple):
    """The `system` of the two-level backend."""

    state: Array
    # (intervals or 1, 6): the drift's vector a, dt, and the real and imaginary part of its exp(-i
    # a0).
    drift: Array
    # The `pauli_weights` of each control. They are tuples, so that their number is compiled in.
    controls: tuple[tuple[float, ...], ...]
    kets: tuple[int, ...]  # Where each ket begins in the state.


def build(dynamics: MatrixDynamics, dt: Array) -> ClosedForm:
    """Return the `system` for these dynamics, with steps of the lengths `dt`."""
    drift = (dynamics.coefficients @ pauli_weights(dynamics.drift)).real
    controls = pauli_weights(dynamics.controls).real
    dt = squeeze_rows(dt[:, None])
    a = drift * dt
    columns = [a[:, :3], np.broadcast_to(dt, (len(a), 1)), np.cos(a[:, 3:]), -np.sin(a[:, 3:])]
    return ClosedForm(
        aligned(dynamics.size),
        np.ascontiguousarray(np.hstack(columns)),
        tuple(map(tuple, controls.tolist())),
        tuple(range(0, dynamics.size, 2)),
    )


def pauli_weights(matrices: list[Matrix]) -> Array:
    """Return the weights of sigma_x, sigma_y, sigma_z and 1 in 2 x 2 matrices.

    The shape (..., 2, 2) becomes (..., 4).
    """
    return np.einsum("...ab,pba->...p", matrices, _PAULI) / 2


@inlined
def _exponent(system: ClosedForm, n: int, field: Array) -> tuple[Vector, float, complex]:
    """Return the vector ``a``, ``dt`` and ``exp(-i a0)`` of interval `n`, controls included."""
    row, c = system.drift[row_of(system.drift, n)], system.controls
    x, y, z, dt = row[0], row[1], row[2], row[3]
    phase = complex(row[4], row[5])
    for j in range(len(system.controls)):
        eps = field[j, n]
        x = fused(eps, dt * c[j][0], x)
        y = fused(eps, dt * c[j][1], y)
        z = fused(eps, dt * c[j][2], z)
        if rarely(c[j][3] != 0):
            angle = eps * dt * c[j][3]
            phase *= complex(math.cos(angle), -math.sin(angle))
    return (x, y, z), dt, phase


@inlined
def _cos_sinc(a: Vector) -> Vector:
    """Return ``cos(sqrt z)``, ``sinc(sqrt z)`` and ``dsinc = 2 d sinc / dz``, for ``z = a . a``."""
    z = fused(a[0], a[0], a[1] * a[1]) + a[2] * a[2]
    if z < 1e-3:  # The series are then exact to rounding, and quick.
        z2 = z * z
        return (
            fused(z2, fused(z, -1 / 720, 1 / 24), fused(z, -1 / 2, 1)),
            fused(z2, fused(z, -1 / 5040, 1 / 120), fused(z, -1 / 6, 1)),
            fused(z2, fused(z, 1 / 45360, -1 / 840), fused(z, 1 / 30, -1 / 3)),
        )
    angle = math.sqrt(z)
    cos, sinc = math.cos(angle), math.sin(angle) / angle
    return cos, sinc, (cos - sinc) / z


@inlined
def _apply_pauli(a: Vector, u: complex, v: complex) -> tuple[complex, complex]:
    """Return ``-i a . sigma`` times the ket ``(u, v)``."""
    return (
        complex(-a[1], -a[0]) * v + complex(a[2] * u.imag, -a[2] * u.real),
        complex(a[1], -a[0]) * u + complex(-a[2] * v.imag, a[2] * v.real),
    )


@inlined
def _combine(p: float, u: complex, q: float, v: complex) -> complex:
    """Return ``p u + q v`` for real p and q, with fused operations."""
    return complex(fused(p, u.real, q * v.real), fused(p, u.imag, q * v.imag))


@inlined
def _elements(x0: complex, x1: complex, psi: Array) -> tuple[float, Vector, float]:
    """Return ``Re <x|psi>``, ``Im <x|sigma|psi>`` and ``Im <x|psi>``, for ``x = (x0, x1)``."""
    uu, uv = x0.conjugate() * psi[0], x0.conjugate() * psi[1]
    vu, vv = x1.conjugate() * psi[0], x1.conjugate() * psi[1]
    pauli = (uv.imag + vu.imag, vu.real - uv.real, uu.imag - vv.imag)
    return uu.real + vv.real, pauli, uu.imag + vv.imag


@inlined
def _inner(a: tuple[float, ...], b: Vector) -> float:
    """Return the scalar product of the first three components of `a` with `b`."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@implements(interface.step, ClosedForm)
def _step(system: ClosedForm, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    """Apply U to each ket of `psi`."""
    a, _, phase = _exponent(system, n, field)
    cos, sinc, _ = _cos_sinc(a)
    for k in range(len(system.kets)):
        u, v = phase * psi[2 * k], phase * psi[2 * k + 1]
        du, dv = _apply_pauli(a, u, v)
        psi[2 * k], psi[2 * k + 1] = _combine(cos, u, sinc, du), _combine(cos, v, sinc, dv)


@implements(interface.step_back, ClosedForm)
def _step_back(
    system: ClosedForm, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    """Apply the adjoint of U to each ket of `chi`, and sum the gradient over the kets."""
    a, _, phase = _exponent(system, n, field)
    cos, sinc, dsinc = _cos_sinc(a)
    for k in range(len(system.kets)):
        x, y = tail(chi, 2 * k), tail(psi, 2 * k)
        u, v = phase.conjugate() * x[0], phase.conjugate() * x[1]
        du, dv = _apply_pauli(a, u, v)
        x[0], x[1] = _combine(cos, u, -sinc, du), _combine(cos, v, -sinc, dv)
        real, pauli, _ = _elements(u, v, y)
        radial = dsinc * _inner(a, pauli) - sinc * real
        for j in range(len(system.controls)):
            c = system.controls[j]
            gradient = radial * _inner(c, a) + sinc * _inner(c, pauli)
            if c[3] != 0:
                gradient += c[3] * _elements(x[0], x[1], y)[2]
            out[j] = out[j] + gradient if k else gradient


@implements(interface.coupling, ClosedForm)
def _coupling(system: ClosedForm, j: int, chi: Array, psi: Array) -> float:
    """Return ``Im <chi|controls[j]|psi>``, summed over the kets."""
    # The sweeps know `chi` early and wait for `psi`, so the control is applied to `chi`.
    c, total = system.controls[j], 0.0
    for k in range(len(system.kets)):
        x, y = chi[2 * k], chi[2 * k + 1]
        du, dv = _apply_pauli((c[0], c[1], c[2]), x, y)
        du = du + complex(c[3] * x.imag, -c[3] * x.real)
        dv = dv + complex(c[3] * y.imag, -c[3] * y.real)
        u, v = psi[2 * k], psi[2 * k + 1]
        total -= fused(du.real, u.real, du.imag * u.imag) + fused(dv.real, v.real, dv.imag * v.imag)
    return total


@implements(interface.extent, ClosedForm)
def _extent(system: ClosedForm, size: int) -> int:
    """Return the constant 2 for a single ket, so that loops over the state unroll."""
    return 2 if len(system.kets) == 1 else size
