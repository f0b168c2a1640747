"""The equation of motion in a basis, as matrices with time-dependent weights.

    i dpsi/dt = H psi,    H = sum_k coefficients[n, k] drift[k] + sum_j eps[j, n] controls[j]

on interval n. H need not be Hermitian. For an open system it is i times the Liouvillian, and psi
is a density matrix with its columns stacked. The *terms* are the drift matrices followed by the
controls.

`MatrixDynamics` describes the equation in Python, with the properties that decide on a backend.
`TermWeights` gives compiled code the weight of each term on an interval.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._numerics.compiled.jit import by_reference, row_of, subroutine
from ...._utils import Array, padded, squeeze_rows
from ...._utils.matrices import Matrix, centre, count_nonzero, identity, norm_bound, stored


@dataclass(frozen=True)
class MatrixDynamics:
    """The matrices and coefficients of H, for `copies` kets that lie end to end in the state."""

    drift: list[Matrix]  # Each of shape (levels, levels). The first is constant in time.
    coefficients: Array  # (intervals or 1, drift terms)
    controls: list[Matrix]  # Each of shape (levels, levels).
    copies: int = 1
    is_liouvillian: bool = False

    @property
    def levels(self) -> int:
        """The dimension of the matrices. For a Liouvillian it is that of Hilbert space, squared."""
        return self.controls[0].shape[-1]

    @property
    def size(self) -> int:
        """The number of entries in the state, over all copies."""
        return self.copies * self.levels

    @property
    def width(self) -> int:
        """The length of a state's buffer: `size`, with the padding that the kernels need."""
        return self.size if self.is_two_level else padded(self.size)

    def varying(self) -> list[Array]:
        """Return the tables of coefficients that have a row for each interval."""
        return [self.coefficients] if len(self.coefficients) > 1 else []

    def mean_angle(self, dt: Array, field: Array) -> float:
        """Return a bound on ``|H| dt`` for an average step, with the terms `centred`."""
        norms, count = self.centred[2], len(self.drift)
        rate = self._mean_coefficients @ norms[:count]
        rate += (norms[count:] @ abs(field)).sum() / len(dt)
        return rate * dt.sum() / len(dt)

    def largest_angle(self, dt: Array, field: Array) -> float:
        """Return a bound on ``|H| dt`` that holds for every step, with the terms `centred`."""
        norms, count = self.centred[2], len(self.drift)
        return float(
            (dt * (abs(self.coefficients) @ norms[:count] + norms[count:] @ abs(field))).max()
        )

    @property
    def is_complex(self) -> Array:
        """For each term, controls included, whether its weight is ever complex."""
        return np.append(self.coefficients.imag.any(axis=0), [False] * len(self.controls))

    @cached_property
    def control_norms(self) -> Array:
        """A bound on the spectral norm of each control, of shape (controls,)."""
        return np.array([norm_bound(control) for control in self.controls])

    @cached_property
    def entries(self) -> int:
        """The number of matrix entries at which any centred term is not zero."""
        return count_nonzero(sum(map(abs, self.centred[0])))

    @cached_property
    def centred(self) -> tuple[list[Matrix], Array, Array]:
        """The terms less a multiple of the identity, those shifts, and bounds on the norms left.

        A shift is about the middle of the term's spectrum. It only changes the global phase,
        which the backends restore exactly, and the smaller norm shortens their series.
        """
        terms, unit = [*self.drift, *self.controls], identity(self.levels)
        # Only a real shift is safe, and a Liouvillian's spectrum is symmetric anyway.
        pairs = zip(terms, self.is_complex, strict=True)
        shifts = [0.0 if one or self.is_liouvillian else centre(term) for term, one in pairs]
        terms = [term - shift * unit for term, shift in zip(terms, shifts, strict=True)]
        return terms, np.array(shifts), np.array([norm_bound(term) for term in terms])

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether H is Hermitian at all times and for all fields. Single terms need not be."""
        return self._equals_image([term.conj().T for term in [*self.drift, *self.controls]])

    @cached_property
    def is_two_level(self) -> bool:
        """Whether the closed form applies: one or two kets of two levels, under a Hermitian H."""
        return self.levels == 2 and self.copies <= 2 and self.is_hermitian

    @cached_property
    def real_basis(self) -> Matrix | None:
        """The unitary matrix from rho to ``Re rho + Im rho``, in which the Liouvillian is real.

        It is None unless the equation is a Liouvillian's that keeps density matrices Hermitian.
        """
        if not self.is_liouvillian:
            return None
        unit = identity(self.levels)
        transpose = unit[np.arange(self.levels).reshape(math.isqrt(self.levels), -1).T.ravel()]
        images = [-transpose @ term.conj() @ transpose for term in [*self.drift, *self.controls]]
        return (
            (0.5 - 0.5j) * unit + (0.5 + 0.5j) * transpose if self._equals_image(images) else None
        )

    @cached_property
    def _mean_coefficients(self) -> Array:
        """The mean modulus over time of each drift term's coefficient."""
        return abs(self.coefficients).mean(axis=0)

    def _equals_image(self, images: list[Matrix]) -> bool:
        """Tell whether H always equals its image under an antilinear map, such as the adjoint.

        `images` holds the image of each term. Unless the terms agree exactly one by one, the
        sums are compared on three pairs of random vectors.
        """
        terms, count = [*self.drift, *self.controls], len(self.drift)
        has_real_weights = not self.coefficients.imag.any()
        if has_real_weights and not any(
            stored(a - b).any() for a, b in zip(terms, images, strict=True)
        ):
            return True
        u, v = np.exp(2j * np.pi * np.random.default_rng(0).random((2, self.levels, 3)))
        # Differences are taken entry by entry, so that a large energy hides no small loss.
        real, imag = (
            np.array(
                [(u * ((a + sign * b) @ v)).sum(axis=0) for a, b in zip(terms, images, strict=True)]
            )
            for sign in (-1, 1)
        )
        sizes = np.array([np.linalg.norm(stored(term)) for term in terms])
        c = self.coefficients
        defect = abs(c.real @ real[:count] + 1j * c.imag @ imag[:count]).max(axis=1)
        controls_agree = (abs(real[count:]).max(axis=1) <= 2e-15 * sizes[count:]).all()
        return bool(controls_agree and (defect <= 2e-15 * (abs(c) @ sizes[:count])).all())


@by_reference
class TermWeights(NamedTuple):
    """What compiled code needs to weight the centred terms of H on any interval."""

    dt: Array  # (intervals or 1,)
    coefficients: Array  # (intervals or 1, drift terms)
    norms: Array  # (terms,): a bound on the norm of each centred term.
    shifts: Array  # (terms,): the multiple of the identity that was taken from each term.
    weights: Array  # (terms,): the weights on the present interval, which `set_weights` fills in.


def term_weights(dynamics: MatrixDynamics, dt: Array) -> TermWeights:
    """Return the `TermWeights` of these dynamics, for steps of the lengths `dt`."""
    _, shifts, norms = dynamics.centred
    coefficients = np.array(dynamics.coefficients, complex, order="C")
    return TermWeights(squeeze_rows(dt), coefficients, norms, shifts, np.zeros(len(norms), complex))


@subroutine
def set_weights(terms: TermWeights, n: int, field: Array) -> tuple[float, float, float]:
    """Set ``terms.weights`` to the coefficients and the fields of interval `n`.

    Return dt, a bound on the norm of the weighted sum of the centred terms, and the energy shift
    by which H exceeds that sum.
    """
    row, drift = row_of(terms.coefficients, n), terms.coefficients.shape[1]
    norm = shift = 0.0
    for k in range(len(terms.weights)):
        weight = terms.coefficients[row, k] if k < drift else complex(field[k - drift, n])
        terms.weights[k] = weight
        norm += terms.norms[k] * math.sqrt(weight.real * weight.real + weight.imag * weight.imag)
        shift += weight.real * terms.shifts[k]
    return terms.dt[row_of(terms.dt, n)], norm, shift
