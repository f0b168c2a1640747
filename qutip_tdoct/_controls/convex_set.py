"""The fields that meet all limits at once, where those are no box.

Bounds, slew, area and ends are linear in a field's variables, whatever its shape, band or basis,
and a largest amplitude is convex. So the nearest field and the next step are both quadratic
programs. A fixed fluence is not convex: steps are tangent to it, and then go back towards the
weakest allowed field until it is right.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csr_array

from .._numerics import interior_point
from .._numerics.interior_point import Inequalities, NormalEquations, Quadratic
from .._utils import Array, slices
from .channel import Disc
from .limit_rows import LinearLimits, Rows

_MOST_PAIRS = 5e6  # Of entries within one row, in all. Past this a map counts as a full matrix.
_LEEWAY = 4  # Points between two solutions have more rounding than those.
_STEP_ACCURACY, _NEAREST_ACCURACY = 1e-2, 1e-9


class Clash(ValueError):
    """No field meets the limits."""


class Tangents(NamedTuple):
    """The directions that keep the active constraints."""

    along: Callable[[Array], Array]


class ConvexSet:
    """The allowed points x, with the operations of `FeasibleSet`."""

    has_edge = True

    def __init__(self, channels: list[LinearLimits], discs: Sequence[Disc], dt: Array) -> None:
        self.channels, self._dt = channels, dt
        self.blocks = slices([one.size for one in channels])
        self.size = self.blocks[-1].stop
        self._fixed = [j for j, one in enumerate(channels) if one.channel.fluence is not None]
        found = [one.equalities() for one in channels]
        if any(one is None for one in found):
            raise Clash
        E, e = zip(*cast(Any, found), strict=True)
        self._equalities = linalg.block_diag(*E), np.concatenate(e)
        self._stack(discs)
        self._identity = self._weights("x", [1.0] * len(channels))
        self._no_pairs = np.zeros((self.size, 0)), np.zeros(0)

    def fields(self, x: Array) -> list[Array]:
        return [
            one.values("field", x[own]) for one, own in zip(self.channels, self.blocks, strict=True)
        ]

    def pull_back(self, gradient: Sequence[Array]) -> Array:
        """Turn a derivative by the fields into that by x."""
        return self._system.columns @ (self._weights("field", gradient) / self._scales)

    def holds(self, x: Array) -> bool:
        """Tell whether x meets the convex limits."""
        t, (E, e) = self._offset + self._system.rows @ x, self._equalities
        return self._limits.hold(t, _LEEWAY) and interior_point.solves(E, x, e, t, _LEEWAY)

    def nearest(self, fields: Array) -> Array:
        """Return the x whose fields come nearest to these, within the convex limits."""
        weights = self._weights("field", [self._dt] * len(fields))
        weights /= (size := weights.max() or 1.0)
        gaps = np.subtract(fields, self.fields(np.zeros(self.size))) * self._dt / size
        model = Quadratic(self.pull_back(gaps), weights + 1e-10 * self._identity, *self._no_pairs)
        x = interior_point.minimise(
            self._system, model, self._offset, self._limits, self._equalities, _NEAREST_ACCURACY
        )
        if x is None:
            raise Clash
        return x

    def with_fluence(self, x: Array) -> Array | None:
        """Go back towards the weakest fields until each fixed fluence is right, if that can be."""
        x = x.copy()
        for j in self._fixed:
            one, own, dt = self.channels[j], self.blocks[j], self._dt
            weakest = self._weakest[own]
            base = one.values("field", weakest)
            rest = one.values("field", x[own]) - base
            a, b, c = rest**2 @ dt, (base * rest) @ dt, base**2 @ dt - one.channel.fluence
            if not (a > 0 and c <= 0):
                return None
            x[own] = weakest + (x[own] - weakest) * ((np.sqrt(b * b - a * c) - b) / a)
        return x if not self._fixed or self.holds(x) else None

    def clip(self, x: Array) -> Array | None:
        """Return the nearest allowed point, if one is found."""
        if not self.holds(x):
            model = Quadratic(np.zeros(self.size), self._identity, *self._no_pairs)
            if (step := self._solve(x, model, False, 1e-6)) is None:
                return None
            x = x + step
        return self.with_fluence(x)

    def curvature(self, stiffness: Array | None) -> tuple[Array, Callable[[Array], Array]]:
        """Return the identity plus the Hessian of the betas' penalties, as weights and as a map."""
        weights = self._identity + (
            0 if stiffness is None else self._weights("differences", stiffness)
        )
        return (
            weights,
            lambda s: self._system.columns @ (weights[:, None] * (self._system.rows @ s)),
        )

    def step(self, x: Array, model: Quadratic) -> Array | None:
        """Return the allowed step from x that is best for a quadratic model."""
        return self._solve(x, model, True, _STEP_ACCURACY)

    def active_set(self, x: Array, gradient: Array) -> Tangents:
        t = self._offset + self._system.rows @ x
        pressed = 1e10 * (self._limits.excess(t) > -1e8 * self._limits.rounding)
        weights = self._identity + self._limits.curvature(t, 0 * pressed, pressed)
        E = self._tangent_equalities(x)[0]
        solve = interior_point.newton_solver(self._system, weights, *self._no_pairs, E)
        return Tangents(lambda vector: solve(vector, np.zeros(len(E))))

    def gradient_change(self, x: Array, gradient: Array, step: Array, earlier: Array) -> Array:
        """Return the y of a BFGS pair: the fall of the Lagrangian's gradient on the `step` to x."""
        out = earlier - gradient
        for j in self._fixed:
            own, normal = self.blocks[j], self._normal(j, x)
            outwards = (x - self._weakest)[own]
            multiplier = gradient[own] @ outwards / (normal[own] @ outwards)
            out += multiplier * (normal - self._normal(j, x - step))
        return out

    @cached_property
    def _weakest(self) -> Array:
        return self.nearest(np.zeros((len(self.channels), len(self._dt))))

    def _normal(self, j: int, x: Array) -> Array:
        """Return half the gradient of a fluence."""
        return self.pull_back([row * self._dt * (k == j) for k, row in enumerate(self.fields(x))])

    def _tangent_equalities(self, x: Array, with_fluence: bool = True) -> tuple[Array, Array]:
        E, e = self._equalities
        normals = [self._normal(j, x) for j in self._fixed if with_fluence]
        rows = np.vstack([E, *(normal / np.linalg.norm(normal) for normal in normals)])
        return rows, np.append(e - E @ x, np.zeros(len(normals)))

    def _solve(self, x: Array, model: Quadratic, is_tangent: bool, accuracy: float) -> Array | None:
        offset = self._offset + self._system.rows @ x
        equalities = self._tangent_equalities(x, is_tangent)
        return interior_point.minimise(
            self._system, model, offset, self._limits, equalities, accuracy
        )

    def _weights(self, kind: str, values: Iterable[Any]) -> Array:
        """Return weights of all rows, given those of one `kind` in each channel's own units."""
        out = np.zeros(len(self._offset))
        for j, own in enumerate(values):
            if (j, kind) in self._where:
                out[self._where[j, kind]] = own
        return out * self._scales**2

    def _stack(self, discs: Sequence[Disc]) -> None:
        """Put all rows into one matrix, each kind scaled to a largest entry of 1."""
        rows, sizes, rings = {}, {}, []
        for j, (one, own) in enumerate(zip(self.channels, self.blocks, strict=True)):
            pick = sparse.eye_array(one.size, self.size, k=own.start, format="csr")
            for kind, part in one.kinds.items():
                rows[j, kind] = part._replace(matrix=part.matrix @ pick)
                sizes[j, kind] = abs(part.matrix.data).max(initial=0) or 1.0
        for a, b, radius in discs:
            on_weights = (a, "weights") in rows and self.channels[a].channel.averages_weights
            kind = "weights" if on_weights else "field"
            first = (a, kind)
            second = (b, kind)
            both = (a, "sums")
            rows[both] = Rows(
                rows[first].matrix + rows[second].matrix, rows[first].offset + rows[second].offset
            )
            sizes[second] = sizes[both] = sizes[first]
            rings.append((first, second, both, radius / sizes[first]))
        counts = [len(part.offset) for part in rows.values()]
        self._where = dict(zip(rows, slices(counts), strict=True))
        self._scales = np.repeat([sizes[key] for key in rows], counts)
        R = csr_array(sparse.vstack([part.matrix / sizes[key] for key, part in rows.items()]))
        self._offset, low, high = (
            np.concatenate([np.broadcast_to(part[k], len(part.offset)) for part in rows.values()])
            / self._scales
            for k in (1, 2, 3)
        )
        self._system = NormalEquations(R, self._full_blocks(discs))
        peaks = [abs(self.channels[j].kinds["field"].offset).max() for j, _ in rows]
        rounding = 4e-15 * np.repeat(peaks, counts) / self._scales
        free = (low < high) & (abs(R).sum(axis=1) > 0)
        below, above = (np.flatnonzero(free & np.isfinite(side)) for side in (low, high))
        every, limits = np.arange(len(low)), np.concatenate([-low[below], high[above]])
        round_rows = np.hstack(
            [
                np.zeros((3, 0), int),
                *([every[self._where[key]] for key in ring[:3]] for ring in rings),
            ]
        )
        radii = np.concatenate(
            [[], *(np.full(len(rows[ring[0]].offset), ring[3]) for ring in rings)]
        )
        straight = np.concatenate([below, above])
        self._limits = Inequalities(
            straight,
            np.repeat([-1.0, 1.0], [len(below), len(above)]),
            limits,
            round_rows[:2],
            round_rows[2],
            radii,
            np.concatenate([rounding[straight] + 4e-15 * abs(limits), 4e-15 * radii]),
        )

    def _full_blocks(self, discs: Sequence[Disc]) -> list[Array]:
        partners, every, out = {a: b for a, b, _ in discs}, np.arange(self.size), []
        for j in set(range(len(self.channels))) - set(partners.values()):
            group = sorted({j, partners.get(j, j)})
            counts = sum(
                np.diff(self.channels[k].kinds["field"].matrix.indptr) * 1.0 for k in group
            )
            columns = np.concatenate([every[self.blocks[k]] for k in group])
            if np.square(counts).sum() > _MOST_PAIRS or np.max(counts) > max(8, len(columns) / 2):
                out.append(columns)
        return out
