"""The equation of motion in a basis, as sparse matrices."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._base import Array
from ..._numerics.norms import centre, norm_bound


@dataclass(frozen=True)
class MatrixDynamics:
    """``i dpsi/dt = (coefficients[n] . drift + eps[n] . controls) psi``, for each copy."""

    drift: list[sparse.csr_array]  # The first is constant.
    coefficients: Array  # (intervals or 1, drift terms)
    controls: list[sparse.csr_array]
    copies: int = 1
    is_liouvillian: bool = False

    @property
    def levels(self) -> int:
        return self.controls[0].shape[0]

    @property
    def size(self) -> int:
        return self.copies * self.levels

    def varying(self) -> list[Array]:
        """Return the tables of coefficients that have a row for each interval."""
        return [self.coefficients] if len(self.coefficients) > 1 else []

    def mean_angle(self, dt: Array, field: Array) -> float:
        """Bound the angle by which an average step turns the states."""
        sizes = np.concatenate([self._mean_coefficients, abs(field).mean(axis=1)])
        return dt.mean() * (sizes @ self.centred[2])

    @property
    def is_complex(self) -> Array:
        """Mark the terms, controls included, whose weight is not always real."""
        return np.pad(self.coefficients.imag.any(axis=0), (0, len(self.controls)))

    @cached_property
    def control_norms(self) -> Array:
        return np.array([norm_bound(control) for control in self.controls])

    @cached_property
    def entries(self) -> int:
        """The number of places at which any term has an entry."""
        return sum(map(abs, self.centred[0][1:]), abs(self.centred[0][0])).nnz

    @cached_property
    def centred(self) -> tuple[list[sparse.csr_array], Array, Array]:
        """All terms less the middle of their spectra, those middles, and the norms left."""
        terms, identity = [*self.drift, *self.controls], sparse.eye_array(self.levels, format="csr")
        # Only a real shift is safe, and a Liouvillian's spectrum is symmetric anyway.
        pairs = zip(terms, self.is_complex, strict=True)
        shifts = [0.0 if one or self.is_liouvillian else centre(term) for term, one in pairs]
        terms = [term - shift * identity for term, shift in zip(terms, shifts, strict=True)]
        return terms, np.array(shifts), np.array([norm_bound(term) for term in terms])

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether the whole is, at all times and for all fields."""
        return self._all_equal([term.conj().T for term in [*self.drift, *self.controls]])

    @cached_property
    def is_two_level(self) -> bool:
        return self.levels == 2 and self.copies <= 2 and self.is_hermitian

    @cached_property
    def real_basis(self) -> sparse.csr_array | None:
        """A unitary matrix that makes the equation real, if it keeps density matrices Hermitian."""
        if not self.is_liouvillian:
            return None
        unit = sparse.eye_array(self.levels, format="csr")
        mirror = unit[np.arange(self.levels).reshape(math.isqrt(self.levels), -1).T.ravel()]
        images = [-mirror @ term.conj() @ mirror for term in [*self.drift, *self.controls]]
        return (0.5 - 0.5j) * unit + (0.5 + 0.5j) * mirror if self._all_equal(images) else None

    @cached_property
    def _mean_coefficients(self) -> Array:
        return abs(self.coefficients).mean(axis=0)

    def _all_equal(self, images: list[sparse.csr_array]) -> bool:
        """Tell whether the whole equals its antilinear image, given those of the terms."""
        terms, count = [*self.drift, *self.controls], len(self.drift)
        u, v = np.exp(2j * np.pi * np.random.default_rng(0).random((2, self.levels, 3)))
        # Differences are taken entry by entry, so that a large energy hides no small loss.
        real, imag = (
            np.array(
                [(u * ((a + sign * b) @ v)).sum(axis=0) for a, b in zip(terms, images, strict=True)]
            )
            for sign in (-1, 1)
        )
        sizes = np.array([np.linalg.norm(term.data) for term in terms])
        c = self.coefficients
        defect = abs(c.real @ real[:count] + 1j * c.imag @ imag[:count]).max(axis=1)
        controls_agree = (abs(real[count:]).max(axis=1) <= 2e-15 * sizes[count:]).all()
        return bool(controls_agree and (defect <= 2e-15 * (abs(c) @ sizes[:count])).all())
