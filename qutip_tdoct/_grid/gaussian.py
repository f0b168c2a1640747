"""Observables on a grid that are measured without a matrix: Gaussians, T(k) + V(x) and products.

The target `moving_density` is the operator ``(sigma / pi)**(d / 4) exp(-sigma |x - r(t)|**2)`` in d
dimensions, for a path r(t). Its values at all points and times would make a large table, so only
the path is stored, and the compiled code evaluates the Gaussian where it is not negligible.

The functions at the end turn grid observables into `Probe` objects, the form in which the compiled
code measures them.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qutip import Qobj

from .._propagation.kernels.probes import DIAGONAL, GAUSSIAN, SPECTRAL
from .._propagation.system import Probe, matrix_probe, product_probe
from .._utils import Args, Array
from .._utils.qobjs import MatrixFree, as_matrix
from .._utils.qutip_private import Element, asked_by_tensor
from .._utils.signals import Signal
from .._utils.validate import Undefined
from .data import KINETIC, GridData, is_product
from .mesh import Embedding, Mesh
from .operator import fixed_factor, potential_operator

_ONE = np.ones(1)
_ONLY_POTENTIAL = np.reshape([0, 1], (2, 1, 1, 1))  # Drops T from `GridData.couplings`.


@dataclass(frozen=True)
class SampledGaussian:
    """A `MovingGaussian` whose path has been evaluated at given times.

    Attributes
    ----------
    embedding
        The grid and its place in the tensor product.
    sigma
        The factor in ``exp(-sigma |x - r|**2)``.
    heights : array of shape (levels,)
        The peak value on each internal level.
    centres : array of shape (times, axes)
        The centre r at each time.
    """

    embedding: Embedding
    sigma: float
    heights: Array
    centres: Array

    def profile(self, n: int) -> Array:
        """Return ``exp(-sigma |x - r|**2)`` at the time with index `n`, of shape (points,)."""
        pairs = zip(self.embedding.mesh.positions(), self.centres[n], strict=True)
        return np.exp(-self.sigma * np.sum([(x - r) ** 2 for x, r in pairs], axis=0)).ravel()

    def density(self, n: int) -> Array:
        """Return the Gaussian at the time with index `n` on all levels, scaled to a sum of 1.

        The shape is (levels * points,), in the order of a state vector.
        """
        values = self.embedding.joined(np.outer(self.heights, self.profile(n)))
        return values / (values.sum() or 1)


@dataclass(eq=False)
class MovingGaussian:
    """A Gaussian potential that follows a path, as the function ``(t, **args) -> Qobj`` of a
    QobjEvo.

    QuTiP calls it like any function. The optimiser recognises it with `as_gaussian`, and calls
    `sample`.

    Attributes
    ----------
    mesh
        The grid.
    path
        The centre's coordinate along each axis, as a function of time.
    sigma
        The factor in ``exp(-sigma |x - r(t)|**2)``.
    returns_zero
        Set by `as_evo` while QuTiP only asks for the dims.
    levels
        With internal levels: the embedding, and the Gaussian's factor on each, of shape (levels,).
    """

    mesh: Mesh
    path: list[Signal]
    sigma: float
    returns_zero: bool = False
    levels: tuple[Embedding, Array] | None = None

    @property
    def height(self) -> float:
        """The peak value ``(sigma / pi)**(d / 4)``, in d dimensions."""
        return (self.sigma / math.pi) ** (len(self.path) / 4)

    def bind(self, args: Args | None) -> "MovingGaussian":
        """Return a copy whose path is evaluated with these `args`."""
        return replace(self, path=[signal.bind(args) for signal in self.path])

    def sample(self, times: Array) -> SampledGaussian:
        """Return the Gaussian with its path evaluated at `times`."""
        embedding, factors = self.levels or (Embedding(self.mesh), np.ones(1))
        return SampledGaussian(embedding, self.sigma, self.height * factors, self.centres(times))

    def centres(self, times: Array) -> Array:
        """Return the path at `times`, of shape (times, axes).

        A path that leaves the grid raises ValueError, unless only a single time is asked for.
        """
        centres = np.column_stack([signal.real(times) for signal in self.path])
        for r, (start, stop, _) in zip(centres.T, self.mesh.axes, strict=True):
            if len(times) > 1 and (outside := (r < start) | (r > stop)).any():
                raise Undefined(
                    f"path must stay on the grid, between {start:g} and {stop:g}, but is "
                    f"{r[outside][0]:g} at t = {times[outside][0]:g}. Widen the grid."
                )
        return centres

    def __call__(self, t: float, **args: Any) -> Qobj:
        try:
            profile = 0 if self.returns_zero else self.bind(args).sample(np.array([t])).profile(0)
        except ValueError:
            if not asked_by_tensor():  # qutip.tensor asks at t = 0, before the path has its args.
                raise
            profile = 0
        return potential_operator(self.mesh, self.height * profile)


def as_gaussian(function: object) -> MovingGaussian | None:
    """Return the `MovingGaussian` inside a term of a QobjEvo, or None if the term is anything else.

    QuTiP's arithmetic may have multiplied the Gaussian by a real constant on each internal level.
    Those constants become the `levels` of the result.
    """
    if not (isinstance(function, Element) and function.has_fixed_coefficient):
        return None
    gaussian, args = function.source()
    if not (
        isinstance(gaussian, MovingGaussian) and (found := fixed_factor(function, gaussian.mesh))
    ):
        return None
    factors = found[0].by_level(found[1]) * function.coefficient(0)
    if factors.imag.any() or (factors != factors[:, :1]).any():
        return None
    return replace(gaussian.bind(args), levels=(found[0], factors[:, 0].real))


def operator_probes(data: MatrixFree, coefficients: Array) -> list[Probe]:
    """Return the probes whose measured values add up to ``c(t) <psi|A|psi>``, for A on a grid.

    `coefficients` holds c, at each time or once for all. For T + V there is one probe for V, and
    one for T on each internal level where it is not 0. A sum of products, or an operator whose T
    couples levels, is a single probe that is applied in steps.
    """
    size = data.shape[0]
    if isinstance(data, GridData) and (data.couplings is None or not data.couplings[KINETIC].any()):
        return [replace(one, coefficients=coefficients, column=0) for one in _summands(data)]
    steps = list(_steps(data, 0, size, itertools.count(2 * size, size)))
    return [product_probe(steps, size, coefficients)]


def _steps(data: MatrixFree, source: int, image: int, free: Iterator[int]) -> Iterator[Probe]:
    """Yield the steps of `product_probe` that apply `data` to one vector and add to another.

    `source` and `image` are the places of those vectors in the work space, and `free` yields
    unused places for intermediate results.
    """
    if is_product(data):
        for term in data.terms:
            places = [source, *itertools.islice(free, len(term) - 1), image]
            for factor, (here, there) in zip(term[::-1], itertools.pairwise(places), strict=True):
                yield from _steps(factor, here, there, free)
    else:
        parts = (
            _summands(data) if isinstance(data, GridData) else [matrix_probe(as_matrix(data), _ONE)]
        )
        yield from (one.moved(source, image) for one in parts)


def _summands(data: GridData) -> list[Probe]:
    """Return T + V as probes: one for V, and one for T between each pair of levels that it links.

    Each maps the entries of a vector from its `start` on to those from its `column` on.
    """
    data.require_linear()
    probes, embedding = [], data.embedding
    if data.couplings is not None:
        local = GridData(embedding, 0, data.potential, data.couplings * _ONLY_POTENTIAL)
        probes.append(matrix_probe(local.to_sparse(), _ONE))
    elif data.is_local or data.potential.any():
        probes.append(Probe(DIAGONAL, data.shape[0], data.potential, _ONE))
    if embedding is None:
        return probes
    starts, grid = embedding.indices()[:, 0], (embedding.mesh.shape, embedding.mesh.walls)
    return probes + [
        Probe(
            SPECTRAL,
            len(T),
            T,
            _ONE,
            column=starts[a],
            start=starts[b],
            step=embedding.after,
            transform=grid,
        )
        for a, b, T in data.links(KINETIC)
    ]


def gaussian_probes(gaussian: SampledGaussian) -> list[Probe]:
    """Return the probes that measure a Gaussian: one for each level on which it is not 0.

    The compiled code always works with three axes, in units of the grid's spacing, so axes of a
    single point are put in front. Each probe has a table of shape (times, 3), with the centre as
    its real part and sigma as its imaginary part.
    """
    embedding, mesh = gaussian.embedding, gaussian.embedding.mesh
    missing = 3 - len(mesh.shape)
    starts, spacing = np.array([x[0] for x in mesh.coords]), np.array(mesh.spacing)
    axes = np.full((len(gaussian.centres), 3), 1j)
    axes[:, missing:] = (gaussian.centres - starts) / spacing + 1j * gaussian.sigma * spacing**2
    shape = np.array([1] * missing + list(mesh.shape))
    return [
        Probe(
            GAUSSIAN, embedding.points, axes, np.array([height]), shape, 0, start, embedding.after
        )
        for height, start in zip(gaussian.heights, embedding.indices()[:, 0], strict=True)
        if height
    ]
