"""The feasible set under limits that are no box, and the projection onto it.

The field is an affine function of the unknowns x, through any shape, band or basis. Bounds, slew,
area and ends are linear in the field, and a largest amplitude is a disc. So these limits make a
convex set, and both the nearest allowed field and the optimiser's next step are quadratic programs
(QPs), which `interior_point.minimise` solves. This file puts the limits into its form.

A fixed fluence is not convex. A step is tangent to it, and is then retracted along the line to
the weakest allowed field, until the fluence is right again.
"""

import contextlib
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csr_array

from .._numerics import interior_point
from .._numerics.interior_point import Inequalities, NormalEquations, Quadratic
from .._utils import Array, machine, slices
from .control import Basis
from .control_row import ControlRow, Disc, Limit, Linear, Linears, coupled_rows, slewed

# If the rows of a matrix have more pairs of entries than this, in all, it is factorised as full.
_MOST_PAIRS = 5e6
# A point between two solutions of a QP may miss a limit by so many times their rounding.
_LEEWAY = 4
# The relative duality gaps at which the QPs end.
_ROUGH_ACCURACY, _STEP_ACCURACY, _CLIP_ACCURACY, _NEAREST_ACCURACY = 0.5, 1e-2, 1e-6, 1e-9


class _Clash(ValueError):
    """No field meets all limits together."""


class Tangents(NamedTuple):
    """The active constraints at a point. `along` projects a vector onto their tangent space."""

    along: Callable[[Array], Array]


class ConvexSet:
    """The allowed unknowns x of some rows of the field.

    It has the methods of `Box` that the optimiser uses, and `step`, which solves its QP. The
    unknowns of row j are ``x[blocks[j]]``, and there are `size` in all.
    """

    has_edge = True

    def __init__(
        self,
        controls: list[ControlRow],
        discs: Sequence[Disc],
        dt: Array,
        origin: list[Array],
        metric: Iterable[float],
    ) -> None:
        """Write the limits of the `controls` as linear functions of x.

        At x = 0 each row has the variables of `origin`, which need not be allowed. A unit of x
        changes ``integral(field**2 / shape)`` by ``metric**-2``, with one number for each row.
        """
        self._controls, self._dt = controls, dt
        self._linears = list(map(partial(_linears, dt), controls, origin, metric))
        sizes = [len(own["x"].offset) for own in self._linears]
        self.blocks, self.size = slices(sizes), sum(sizes)
        held = [
            Linear(control.held(own["field"].matrix), control.held(own["field"].offset))
            for control, own in zip(controls, self._linears, strict=True)
        ]
        self._field = _joined(held, sparse.block_diag)
        self._fluences = np.array([control.fluence or 0 for control in controls], float)
        # (fixed fluences, unknowns): 1 for the unknowns of each row that has one.
        self._masks = np.repeat(np.eye(len(controls))[self._fluences > 0], sizes, axis=1)
        E, e, self._conflicts = zip(*map(_equalities, self._linears), strict=True)
        self._equalities = linalg.block_diag(*E), np.concatenate(e)
        self._stack(controls, discs)
        self._identity = self._row_weights("x", np.ones(len(controls)))
        self._no_low_rank = np.zeros((self.size, 0)), np.zeros(0)

    def fields(self, x: Array) -> Array:
        """Return the field, of shape (rows, intervals)."""
        return self._field.at(x).reshape(-1, len(self._dt))

    def variables(self, x: Array) -> list[Array]:
        """Return each row's weights, or without a basis its values."""
        pairs = zip(self._linears, self.blocks, strict=True)
        return [own.get("weights", own["field"]).at(x[block]) for own, block in pairs]

    def pull_back(self, gradient: Array) -> Array:
        """Turn dJ/dfield into dJ/dx: the transpose of `fields`."""
        return gradient.ravel() @ self._field.matrix

    def holds(self, x: Array) -> bool:
        """Tell whether x meets all limits but the fluences, to rounding."""
        t, (E, e) = self._rows.at(x), self._equalities
        return self._limits.hold(t, _LEEWAY) and interior_point.solves(E, x, e, t, _LEEWAY)

    def clip(self, x: Array, start: Array | None = None) -> Array | None:
        """Return the allowed point nearest to x, or None if none is found.

        From an allowed `start`, it is found more quickly and more roughly.
        """
        if not self.holds(x):
            start = x if start is None else start
            model = Quadratic(way := x - start, self._identity, *self._no_low_rank)
            if (step := self._solve(start, model, _CLIP_ACCURACY, (), way @ way / 8)) is None:
                return None
            x = start + step
        return self._retracted(x)

    def step(self, x: Array, model: Quadratic, expected: float) -> Array | None:
        """Return the step from x that minimises `model` within the limits, or None if that fails.

        It is tangent to the fixed fluences, so `clip` must follow. For `expected`, see `_solve`.
        """
        return self._solve(x, model, _STEP_ACCURACY, self._normals(x), expected)

    def curvature(self, stiffness: Array | None) -> tuple[Array, Callable[[Array], Array]]:
        """Return the matrix ``1 + D.T diag(stiffness) D``, where D takes x to the differences.

        `stiffness` has the shape (rows, intervals - 1). The matrix comes as the `weights` of a
        `Quadratic`, and as the function that applies it to an array (unknowns, any).
        """
        weights, system = self._identity, self._system
        if stiffness is not None:
            pairs = zip(self._controls, stiffness, strict=True)
            at_edges = (row if c.edges is None else row[c.edges[1:-1] - 1] for c, row in pairs)
            weights = weights + self._row_weights("differences", at_edges)
        return weights, lambda s: system.columns @ (weights[:, None] * (system.rows @ s))

    def active_set(self, x: Array, gradient: Array) -> Tangents:
        """Return the constraints that x is on or very near to, whatever the `gradient`.

        The projection holds the inequalities by stiff springs, so they may depend on each other.
        """
        t, E = self._rows.at(x), np.vstack([self._equalities[0], *self._normals(x)])
        springs = 1e10 * (self._limits.excess(t) > -1e8 * self._limits.rounding)
        weights = self._identity + self._limits.curvature(t, 0 * springs, springs)
        solve = interior_point.newton_solver(self._system, weights, *self._no_low_rank, E)
        return Tangents(lambda vector: solve(vector, np.zeros(len(E))))

    def gradient_change(self, x: Array, gradient: Array, step: Array, earlier: Array) -> Array:
        """Return the y of a BFGS pair: the fall of the Lagrangian's gradient on the `step` to x.

        `earlier` and `gradient` are dJ/dx before and after the step. The Lagrangian has the fixed
        fluences, with multipliers that are estimated along the line of retraction.
        """
        if not len(self._masks):
            return earlier - gradient
        normal, outwards = self._fluence_gradient(x), self._masks * (x - self._weakest)
        multipliers = ((outwards @ gradient) / (outwards @ normal)) @ self._masks
        return earlier - gradient + multipliers * (normal - self._fluence_gradient(x - step))

    def project(self, field: Array) -> Array:
        """Return the allowed x whose field is nearest to `field`, which x = 0 must fit.

        Raise `_Clash` if there is none.
        """
        if any(self._conflicts):
            raise _Clash
        if not self.holds(x := np.zeros(self.size)):
            x = self._nearest(field)
        return x if (abs(self._fluence_ratios(x) - 1) < 1e-13).all() else self._with_fluences(x)

    def _nearest(self, field: Array) -> Array:
        """Minimise ``integral((fields(x) - field)**2)`` within all limits but the fluences."""
        lengths = (control.sums(self._dt) for control in self._controls)
        origin, weights = np.zeros(self.size), self._row_weights("field", lengths)
        size = weights.max() or 1.0
        gradient = self.pull_back((field - self.fields(origin)) * self._dt / size)
        model = Quadratic(gradient, weights / size + 1e-10 * self._identity, *self._no_low_rank)
        if (x := self._solve(origin, model, _NEAREST_ACCURACY)) is None:
            raise _Clash
        return x

    def _solve(
        self,
        x: Array,
        model: Quadratic,
        accuracy: float,
        normals: Sequence[Array] = (),
        expected: float = 0.0,
    ) -> Array | None:
        """Return the allowed step from x that minimises `model`, at right angles to `normals`.

        If x is allowed and the model is `expected` to fall by about so much, a rough step will do,
        which makes two thirds of the fall that is possible.
        """
        E, e = self._equalities
        equalities = np.vstack([E, *normals]), np.append(e - E @ x, np.zeros(len(normals)))
        program = self._system, model, self._rows.at(x), self._limits, equalities
        solve = partial(interior_point.minimise, *program)
        rough = solve(_ROUGH_ACCURACY, expected) if expected > 0 else None
        return solve(accuracy) if rough is None else rough

    # Fixed fluences.

    @cached_property
    def _weakest(self) -> Array:
        """The x of the least fluence within the other limits."""
        return self._nearest(np.zeros((len(self.blocks), len(self._dt))))

    def _fluence_ratios(self, x: Array) -> Array:
        """Return each row's fluence over its fixed one, or 1 if it has none; of shape (rows,)."""
        fluences, fixed = self.fields(x) ** 2 @ self._dt, self._fluences
        return np.divide(fluences, fixed, out=np.ones(len(fixed)), where=fixed > 0)

    def _fluence_gradient(self, x: Array) -> Array:
        """Return half the gradient of each row's fluence by its own unknowns, in one vector."""
        return self.pull_back(self.fields(x) * self._dt)

    def _normals(self, x: Array) -> list[Array]:
        """Return the unit normal of each surface of fixed fluence."""
        normals = (mask * self._fluence_gradient(x) for mask in self._masks)
        return [normal / np.linalg.norm(normal) for normal in normals]

    def _retracted(self, x: Array) -> Array | None:
        """Move x along the line from the weakest field until each fixed fluence is right.

        Return None if the line has no such point within the other limits.
        """
        if not (fixed := self._fluences > 0).any():
            return x
        base, dt = self.fields(self._weakest)[fixed], self._dt
        rest = self.fields(x)[fixed] - base
        # The fluence of base + s rest is right where a s**2 + 2 b s + c = 0.
        a, b, c = rest**2 @ dt, (base * rest) @ dt, base**2 @ dt - self._fluences[fixed]
        if not ((a > 0) & (c <= 0)).all():
            return None
        x = x + (x - self._weakest) * (((np.sqrt(b * b - a * c) - b) / a - 1) @ self._masks)
        return x if self.holds(x) else None

    def _with_fluences(self, x: Array) -> Array:
        """Return a point with the fixed fluences, near an x that meets the other limits.

        Too much fluence is retracted. Too little is raised by projecting ever larger multiples of
        the field, and then of constants and sines. The largest fluence in a convex set is a hard
        problem, so this may raise `_Clash` for a fluence very near to it.
        """
        phase, field = np.cumsum(self._dt) / self._dt.sum() * np.pi, self.fields(x)
        sizes = np.sqrt(self._fluences / self._dt.sum())[:, None]
        sines = (np.sin(k * phase + np.arange(len(sizes))[:, None]) for k in (2, 3))
        for seed in (None, 1, -1, *sines):
            if seed is not None:
                x = self._nearest(np.where(sizes > 0, sizes * seed, field))
            for factor in (1.01, 1.1, 1.5, 2, 4, 8, 30, 100, 1000, None):
                if (found := self._retracted(x)) is not None:
                    return found
                ratios = self._fluence_ratios(x)[:, None]
                if factor is None or not 0 < ratios.min() < 1:
                    break
                x = self._nearest(self.fields(x) * np.where(ratios < 1, factor, 1) / ratios**0.5)
        raise _Clash

    # The form that the interior-point method takes.

    def _stack(self, controls: list[ControlRow], discs: Sequence[Disc]) -> None:
        """Stack the sparse linear functions into ``t = offset + R x``, and list their inequalities.

        Each quantity of each row is scaled so that its largest entry in R is 1. After them come
        the sums of the two functions of each disc, which `Inequalities` needs.
        """
        kept = [
            {k: v for k, v in own.items() if sparse.issparse(v.matrix)} for own in self._linears
        ]
        parts = {(j, name): part for j, own in enumerate(kept) for name, part in own.items()}
        counts = [len(part.offset) for part in parts.values()]
        self._where = dict(zip(parts, (np.r_[own] for own in slices(counts)), strict=True))
        stacked = _joined([_joined(own.values(), sparse.vstack) for own in kept], sparse.block_diag)
        peaks = np.repeat([abs(kept[j]["field"].offset).max() for j, _ in parts], counts)

        pairs, radii = np.zeros((2, 0), int), np.zeros(0)
        for a, b, radius in discs:
            name = "weights" if "weights" in kept[a] and controls[a].averages_variables else "field"
            pairs = np.hstack([pairs, [self._where[a, name], self._where[b, name]]])
            radii = np.append(radii, np.full(len(self._where[a, name]), radius))

        largest = [abs(part.matrix.data).max(initial=0) or 1.0 for part in parts.values()]
        self._scales = scales = np.repeat(largest, counts)
        scales[pairs[1]] = scales[pairs[0]]  # A disc must stay round.
        scaling = sparse.diags_array(1 / scales, format="csr")
        self._rows = stacked.combined(
            sparse.vstack([scaling, scaling[pairs[0]] + scaling[pairs[1]]], "csr"), -np.inf, np.inf
        )
        self._system = NormalEquations(self._rows.matrix, self._full_blocks(discs))

        # What the equalities fix is no inequality: on a bound it would leave no interior.
        is_free = (stacked.low < stacked.high) & _varies(stacked.matrix, self._equalities[0])
        sides = np.array([-stacked.low, stacked.high]) / scales
        is_upper, rows = np.nonzero(is_free & np.isfinite(sides))
        limits, radii = sides[is_upper, rows], radii / scales[pairs[0]]
        self._limits = Inequalities(
            rows=rows,
            signs=2.0 * is_upper - 1,
            limits=limits,
            pairs=pairs,
            sums=len(scales) + np.arange(len(radii)),
            radii=radii,
            rounding=4e-15 * np.append((peaks / scales)[rows] + abs(limits), radii),
        )

    def _row_weights(self, name: str, values: Iterable[Any]) -> Array:
        """Return the w for which ``sum(w * t**2)`` is ``sum(values * quantity**2)``.

        `name` is that of the quantity, and `values` has an entry for each row of the field.
        """
        weights = np.zeros(len(self._rows.offset))
        for j, own in enumerate(values):
            if (where := self._where.get((j, name))) is not None:
                weights[where] = own * self._scales[where] ** 2
        return weights

    def _full_blocks(self, discs: Sequence[Disc]) -> list[Array]:
        """Return the unknowns of each group of rows whose normal equations are full, not banded."""
        entries, blocks = np.diff(self._field.matrix.indptr).reshape(len(self.blocks), -1), []
        for group in coupled_rows(len(self.blocks), discs):
            counts = entries[group].sum(axis=0, dtype=float)  # Of the unknowns in each interval.
            columns = np.concatenate([np.r_[self.blocks[j]] for j in group])
            if counts @ counts > _MOST_PAIRS or counts.max() > max(8, len(columns) / 2):
                blocks.append(columns)
        return blocks


def nearest_variables(
    controls: list[ControlRow], dt: Array, field: Array, weights: Sequence[Any] = (None, None)
) -> list[Array] | None:
    """Return the variables of the allowed field nearest to `field`, or None if there is none.

    The `controls` are one row, or the two rows of a disc. `weights` are as in `ControlRow.fit`.
    """
    rows = zip(controls, field, weights, strict=False)
    origin = [control.fit(control.samples(row), own) for control, row, own in rows]
    discs = [Disc(0, 1, radius)] if (radius := controls[0].value_of("max_amplitude")) else []
    allowed = ConvexSet(controls, discs, dt, origin, np.ones(len(controls)))
    with contextlib.suppress(_Clash):
        return allowed.variables(allowed.project(field))
    return None


def clashing_limits(controls: list[ControlRow], dt: Array) -> list[Limit]:
    """Return limits that no field meets together, but without any one of which a field does.

    The `controls` are one row, or the two rows of a disc. The list is empty if they allow a field.
    """
    zero, needed = np.zeros((len(controls), len(dt))), []
    if nearest_variables(controls, dt, zero):
        return []
    for keyword, limit in (controls[0].limits | controls[-1].limits).items():
        if nearest_variables(fewer := [control.without(keyword) for control in controls], dt, zero):
            needed.append(limit)
        else:
            controls = fewer
    return needed


def _linears(dt: Array, control: ControlRow, start: Array, metric: float) -> Linears:
    """Return the linear functions of one row's unknowns x, whose variables at x = 0 are `start`.

    They are x itself, the field, any weights, the field's differences if it has a beta, and
    whatever its limits add.
    """
    explicit, (low, high) = _with_sparse_basis(control), control.ranges
    dt = control.sums(dt)  # The lengths of its samples.
    units = explicit.units(dt) / metric
    if explicit.basis is None:  # A value that is fixed needs no equality: its unknown does nothing.
        units, start = units * (low != high), np.where((low == high) & (units > 0), low, start)
    known = {
        "x": Linear(sparse.eye_array(len(units), format="csr"), np.zeros(len(units))),
        "field": Linear(explicit.field_matrix(units), control.field(start), low, high),
    }
    if control.basis is not None:
        known["weights"] = Linear(sparse.diags_array(units, format="csr"), start)
    if control.beta:
        known |= slewed(np.inf, control, known, dt)
    for limit in control.limits.values():
        known |= limit.linears(limit.value, control, known, dt) if limit.linears else {}
    return known


def _with_sparse_basis(control: ControlRow) -> ControlRow:
    """Return the row with all that takes an FFT written out as a basis.

    A response is applied to the basis functions. A band alone becomes its cosines and sines.
    """
    basis, count = control.basis, len(control.shape)
    if (control.band if basis is None else basis.response) is None:
        return control
    bins = np.flatnonzero(control.band if control.band is not None else [])
    machine.require(
        100 * count * (2 * len(bins) if basis is None else len(basis)),
        f"The {'band' if basis is None else 'basis'} of {control.label}, with its other limits,",
        "Use a narrower one, or bases.splines.",
    )
    if basis is None:
        phases = 2 * np.pi * (np.outer(bins, np.arange(count)) % count) / count
        matrix = np.vstack([np.cos(phases), np.sin(phases[2 * bins % count > 0])])
    else:
        matrix = np.asarray(basis)
        matrix[abs(matrix) <= 1e-15 * abs(matrix).max()] = 0
    return replace(control, basis=Basis(matrix))


def _equalities(linears: Linears) -> tuple[Array, Array, bool]:
    """Return one row's equalities as ``(E, e)`` for ``E x = e``, where E has orthonormal rows.

    The third result tells of a conflict: a range is empty, or a function that the equalities fix
    lies outside its range.
    """
    field, (matrix, offset, low, high) = linears["field"], _joined(linears.values(), sparse.vstack)
    size = abs(np.append(field.offset, low[low == high])).max()
    fixed = np.flatnonzero((low == high) & (abs(matrix).sum(axis=1) > 0))
    left, singular, right = np.linalg.svd(matrix[fixed].toarray(), full_matrices=False)
    rank = np.count_nonzero(singular > 1e-13 * abs(field.matrix.data).max(initial=0))
    missing = (low - offset)[fixed] @ left[:, :rank]
    missing[abs(missing) < 4e-15 * size] = 0  # A small singular value would amplify this rounding.
    E, e = right[:rank], missing / singular[:rank]
    values = offset + matrix @ (e @ E)
    is_fixed = (low == high) | ~_varies(matrix, E)
    is_missed = (low > high) | is_fixed & (np.maximum(low - values, values - high) > 1e-12 * size)
    is_empty = "outside" in linears and rank == matrix.shape[1]  # A band leaves none of the basis.
    return E, e, bool(is_missed.any() or is_empty)


def _varies(matrix: csr_array, E: Array) -> Array:
    """Tell for each function ``matrix @ x`` whether it can change while ``E @ x`` stays the same.

    One that can does so along almost every such direction, so a single random one tells.
    """
    direction = np.random.default_rng(0).normal(size=matrix.shape[1])
    direction -= (E @ direction) @ E
    return abs(matrix @ direction) > 1e-13 * abs(matrix).sum(axis=1)


def _joined(parts: Collection[Linear], join: Callable[..., Any]) -> Linear:
    """Return several `Linear` as one, with an array for each side of the ranges.

    `join` is ``sparse.vstack`` if they have the same unknowns, and else ``sparse.block_diag``.
    """
    vectors = zip(*(np.broadcast_arrays(*part[1:]) for part in parts), strict=True)
    matrices = [csr_array(part.matrix) for part in parts]
    matrix = csr_array(join(matrices)) if len(matrices) > 1 else matrices[0]
    return Linear(matrix, *map(np.concatenate, vectors))
