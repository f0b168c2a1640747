"""The equation of motion in a basis, as matrices.

The weights of the matrices on an interval, for every backend in a basis.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._numerics.compiled.jit import row_of, subroutine
from ...._utils import Array, padded, squeeze_rows
from ...._utils.matrices import Matrix, centre, count_nonzero, identity, norm_bound, stored


@dataclass(frozen=True)
class MatrixDynamics:
    """``i dpsi/dt = (coefficients[n] . drift + eps[n] . controls) psi``, for each copy."""

    drift: list[Matrix]  # The first is constant.
    coefficients: Array  # (intervals or 1, drift terms)
    controls: list[Matrix]
    copies: int = 1
    is_liouvillian: bool = False

    @property
    def levels(self) -> int:
        return self.controls[0].shape[-1]

    @property
    def size(self) -> int:
        return self.copies * self.levels

    @property
    def width(self) -> int:
        """The `size` with the padding that the kernels need."""
        return self.size if self.is_two_level else padded(self.size)

    def varying(self) -> list[Array]:
        """Return the tables of coefficients that have a row for each interval."""
        return [self.coefficients] if len(self.coefficients) > 1 else []

    def mean_angle(self, dt: Array, field: Array) -> float:
        """Bound the angle by which an average step turns the states."""
        norms, count = self.centred[2], len(self.drift)
        rate = self._mean_coefficients @ norms[:count]
        rate += (norms[count:] @ abs(field)).sum() / len(dt)
        return rate * dt.sum() / len(dt)

    def largest_angle(self, dt: Array, field: Array) -> float:
        """Bound the angle by which any step turns the states."""
        norms, count = self.centred[2], len(self.drift)
        return float(
            (dt * (abs(self.coefficients) @ norms[:count] + norms[count:] @ abs(field))).max()
        )

    @property
    def is_complex(self) -> Array:
        """Mark the terms, controls included, whose weight is not always real."""
        return np.append(self.coefficients.imag.any(axis=0), [False] * len(self.controls))

    @cached_property
    def control_norms(self) -> Array:
        return np.array([norm_bound(control) for control in self.controls])

    @cached_property
    def entries(self) -> int:
        """The number of places at which any term has an entry."""
        return count_nonzero(sum(map(abs, self.centred[0])))

    @cached_property
    def centred(self) -> tuple[list[Matrix], Array, Array]:
        """All terms less the middle of their spectra, those middles, and the norms left."""
        terms, unit = [*self.drift, *self.controls], identity(self.levels)
        # Only a real shift is safe, and a Liouvillian's spectrum is symmetric anyway.
        pairs = zip(terms, self.is_complex, strict=True)
        shifts = [0.0 if one or self.is_liouvillian else centre(term) for term, one in pairs]
        terms = [term - shift * unit for term, shift in zip(terms, shifts, strict=True)]
        return terms, np.array(shifts), np.array([norm_bound(term) for term in terms])

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether the whole is, at all times and for all fields."""
        return self._equals_image([term.conj().T for term in [*self.drift, *self.controls]])

    @cached_property
    def is_two_level(self) -> bool:
        return self.levels == 2 and self.copies <= 2 and self.is_hermitian

    @cached_property
    def real_basis(self) -> Matrix | None:
        """A unitary matrix that makes the equation real, if it keeps density matrices Hermitian."""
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
        return abs(self.coefficients).mean(axis=0)

    def _equals_image(self, images: list[Matrix]) -> bool:
        """Tell whether the whole equals its antilinear image, given those of the terms."""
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


class TermWeights(NamedTuple):
    """The drift terms and then the controls, each less a multiple of the identity."""

    dt: Array  # (intervals or 1,)
    coefficients: Array  # (intervals or 1, drift terms)
    norms: Array
    shifts: Array
    weights: Array  # Those of the present interval.


def term_weights(dynamics: MatrixDynamics, dt: Array) -> TermWeights:
    _, shifts, norms = dynamics.centred
    coefficients = np.array(dynamics.coefficients, complex, order="C")
    return TermWeights(squeeze_rows(dt), coefficients, norms, shifts, np.zeros(len(norms), complex))


@subroutine
def set_weights(terms: TermWeights, n: int, field: Array) -> tuple[float, float, float]:
    """Set the weights. Return the step, a bound on the norm of their sum, and its shift."""
    row, drift = row_of(terms.coefficients, n), terms.coefficients.shape[1]
    norm = shift = 0.0
    for k in range(len(terms.weights)):
        weight = terms.coefficients[row, k] if k < drift else complex(field[k - drift, n])
        terms.weights[k] = weight
        norm += terms.norms[k] * math.sqrt(weight.real**2 + weight.imag**2)
        shift += weight.real * terms.shifts[k]
    return terms.dt[row_of(terms.dt, n)], norm, shift
