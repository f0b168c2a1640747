"""What the entry points return: an `Evolution` from `propagate`, and a `Result` from the others.

Both are thin. The figures come from a `Record`, the states and the plots' data from `Details`, the
table from `text`, and the panels from `plots`.
"""

from __future__ import annotations

import copy
import csv
import html
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._checks import CUTOFF_ERROR, GRID_ERROR, GRID_NOTE, STEP_ERROR, Outcome, refinement
from .._results import archive, hamiltonian, result_file, text
from .._results.details import Details
from .._results.plots import canvas, dynamics, figures
from .._results.plots.canvas import AxesLike, Drawn, Panel
from .._results.record import Record, number
from .._sampling.states import read_states
from .._utils import Array, EOpsLike, PathLike, QobjEvoLike, StateLike, validate, warn
from .._utils.qutip_private import expect_op, start_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _trace_of(states: StateLike) -> float:
    """Return a ket's squared norm or a density matrix's trace; for a list, their mean."""
    listed = validate.listed(states)
    return float(np.mean([one.norm() ** 2 if one.isket else one.tr().real for one in listed]))


class Evolution(qutip.Result):
    """A ``qutip.Result`` whose states are made when they are first read.

    Its attributes are described in `Result`.
    """

    _figure = "the final state"  # What the errors are those of, for the summary.
    _note = ""  # Under the plots of the states. An ensemble says whose states they are.

    def __init__(
        self,
        times: Array,
        final_state: StateLike,
        details: Details,
        findings: dict[str, Any],
        stats: dict[str, Any],
        options: dict[str, Any],
    ) -> None:
        """`findings` has the errors that the checks have estimated, by their topics."""
        start_result(self, options, stats)
        self.times, self._final, self._details = times.tolist(), final_state, details
        self.step_error, self.cutoff_error, self.grid_error = (
            None if findings.get(topic) is None else abs(findings[topic])
            for topic in (STEP_ERROR, CUTOFF_ERROR, GRID_ERROR)
        )
        self._grid_note = findings.get(GRID_NOTE, "")

    @cached_property
    def absorbed(self) -> float:
        return self._details.trajectory.problem.layout.trace - _trace_of(self._final)

    @property
    def states(self) -> Sequence[Any]:
        return self._details.states

    @property
    def final_state(self) -> Any:
        return self._final

    @property
    def e_data(self) -> dict[Any, Any]:
        return self._details.e_data

    @property
    def e_ops(self) -> dict[Any, Any]:
        return {key: expect_op(self, op) for key, op in self._details.e_ops.items()}

    def plot(self, axes: AxesLike = None, *, fig: Figure | None = None) -> Drawn:
        """Draw the density on a grid, and otherwise the occupations."""
        if (view := self._details.density) is None:
            return self.plot_occupations(axes, fig=fig)
        return canvas.draw(dynamics.density_in_brief(view), axes, fig)

    def plot_occupations(self, axes: AxesLike = None, *, fig: Figure | None = None) -> Drawn:
        """Draw the most occupied levels, beside those of a ket that is followed.

        They are basis states if `psi0` and that ket are, and otherwise levels of
        the field-free H; above 256 levels, its lowest six. "Level n" counts upwards
        in energy from 0, as `occupations` does. Each of the first eight kets of
        `psi0` gets a panel, and the first is returned.
        """
        if (view := self._details.occupations) is None:
            raise RuntimeError(
                "plot_occupations needs the states, which a checkpoint does not hold. Repeat the "
                "call with continue_from=result and options={'max_iter': 0}."
            )
        return canvas.single(self._noted(dynamics.occupations(view)), axes, fig)

    def plot_density(self, axes: AxesLike = None, *, fig: Figure | None = None) -> Drawn:
        """Draw the density over each coordinate and time, with the path on it.

        Each of the four most occupied internal levels has its own panels. In 2D
        and 3D one more shows the first two axes' plane.
        """
        if (view := self._details.density) is None:
            raise ValueError(
                "plot_density needs a finished run on a Grid, but this result holds no "
                "density. Use plot_occupations for a problem in a basis."
            )
        if axes is not None and np.asarray(axes).size == 1:
            total = replace(view, surfaces=None, names=[])
            return canvas.single(self._noted(dynamics.density(total)[-1:]), axes, fig)
        panels = dynamics.density(view)
        figure, drawn = canvas.draw(self._noted(panels), axes, fig, least=len(panels))
        return figure, drawn[0] if len(drawn) == 1 else drawn

    def _noted(self, panels: Iterable[Panel]) -> Iterator[Panel]:
        """Yield these panels of the states, with any note on whose states they are."""
        return (one._replace(note=self._note) for one in panels)

    def __repr__(self) -> str:
        lines = [f"  {name}: {value}" for name, value in self._rows() if value]
        return "\n".join([f"<qutip_tdoct {type(self).__name__}", *lines, ">"])

    def _repr_html_(self) -> str:
        # The classes keep Jupyter and Sphinx from typesetting a label with dollars in it.
        cell = ' style="text-align: left" class="tex2jax_ignore mathjax_ignore"'
        rows = (
            f"<tr><th{cell}>{html.escape(name)}</th><td{cell}>{html.escape(value)}</td></tr>"
            for name, value in self._rows()
            if value
        )
        return f"<table>{''.join(rows)}</table>"

    def _rows(self) -> text.Rows:
        """Return the rows of the summary: the errors, any absorbed probability, and the steps."""
        step = text.estimate(self.step_error, self._figure, "the length of the time steps")
        cutoff = text.estimate(self.cutoff_error, self._figure, "the levels that are left out")
        grid = text.estimate(self.grid_error, self._figure, "the spacing of the grid")
        lost = f"{100 * self.absorbed:.3g} % (the probability that has left the system)"
        steps = f"{len(self.times) - 1} from t = {self.times[0]:g} to {self.times[-1]:g}"
        return [
            ("Step error", "not checked" if self.step_error is None else step),
            ("Cut-off error", cutoff),
            ("Grid error", f"{grid} {self._grid_note}".strip()),
            ("Absorbed", lost if abs(self.absorbed) > text.NEGLIGIBLE else ""),
            ("Steps", f"{steps}; backend {self.stats['backend']} ({self.stats['propagator']})"),
        ]


class Result(Evolution):
    """The optimised field, and the evolution under it.

    It is a ``qutip.Result``. With a list of kets as `psi0`, each state is a list,
    and each entry of `expect` has a row for each ket. Each plot draws into `axes`
    or `fig` if these are given, and returns ``(fig, axes)``.

    Attributes
    ----------
    times, states, final_state, expect, e_data
        As in QuTiP. Nothing is renormalised, so an expectation value counts
        only what has not been absorbed.
    absorbed : float
        The probability lost by the end, to masks and to non-Hermitian terms.
        For several kets or members it is the mean.
    optimized_controls, guess_controls : array
        The fields, of shape ``(controls, len(tlist) - 1)``. Behind a `response` they are the
        means over each interval of what the system sees.
    waveforms : list
        For each field ``(times, values)``: when each sample starts, and what the generator plays.
    optimized_args : dict
        The value of each `Parameter`.
    optimized_weights : list
        For each field, the weights of its basis, or None.
    optimized_H : QobjEvo
        The whole Hamiltonian, with step coefficients and any absorber.
    J, J1, J2 : float
        J1 is how well the targets are met, such as a fidelity. J2 is minus the cost
        of the controls. The run maximises ``J = J1 + J2``.
    step_error : float or None
        An estimate of the error in J1 that comes from the time step, for the pulse of `field_at`.
    cutoff_error : float or None
        The same for the cut-off of oscillators, from one more level in each.
    grid_error : float or None
        The same for a grid's spacing, from twice the points. It is None off a grid, and where
        the summary says that it was not checked.
    fluence : array
        The integral of the squared field for each control, before any `response`.
    terms : list
        For each term of the targets: ``label``, ``weight``, ``value`` (its part
        of J1), ``curve``, ``reference``, ``window``, ``final`` and ``angles``.
    constraints : list
        For each `Constraint`: ``label``, its worst ``value`` and that value's ``time``,
        whether it is ``met``, ``at_least``, ``at_most``, ``curve`` and ``angles``. With
        several kets a constraint holds for their mean, and ``worst_ket`` is the worst value of
        any one; otherwise it is None. An ensemble has those of the worst member.
    history : object
        The arrays ``J``, ``J1``, ``J2``, ``sweeps`` and ``seconds``. Entry 0 is
        the guess. ``sweeps`` counts rejected trials and recomputed passes too,
        and ``seconds`` any compilation.
    n_iters : int
        The iterations in `history`, those of continued runs included.
    converged, interrupted : bool
    message : str
        How the run ended, and what to do next.
    members : list of Result
        For an ensemble, each problem under the common field. The ensemble's own
        states and Hamiltonian are those of the first.
    stats : dict
        ``method``, ``backend`` ("dense", "sparse" or "grid"), ``propagator``, ``run time``,
        ``starts`` (the J at which each start ended),
        and ``trajectory`` ("stored" or "recomputed") or an ensemble's ``weights``.
    """

    def __init__(self, record: Record, details: Sequence[Details], options: dict[str, Any]) -> None:
        """`details` has an entry for each member of an ensemble, or one for a single problem."""
        super().__init__(
            record.times, record.final_state, details[0], vars(record), record.stats, options
        )
        self._record, self._all_details = record, details
        self.optimized_controls = record.controls.copy()
        self.guess_controls = record.guess.copy()
        self.optimized_args = copy.deepcopy(record.args)
        self.optimized_weights = copy.deepcopy(record.weights)
        self.J1, self.J2, self.J = record.J1, record.J2, record.J1 + record.J2
        self.waveforms = [(one.edges[:-1].copy(), one.samples.copy()) for one in record.waveforms]
        self.fluence = np.array(
            [
                one.samples**2 @ np.diff(one.edges) if one.line else row**2 @ np.diff(record.times)
                for one, row in zip(record.waveforms, record.controls, strict=True)
            ]
        )
        self.terms = record.terms
        self.constraints = record.constraints
        self.history = record.history
        self.n_iters = len(record.history.J) - 1
        self.converged = record.ending.converged
        self.interrupted = record.ending.interrupted
        self.message = record.ending.message
        # The errors are those of J1. Warnings tell of the constraints'.
        self._figure = "J1" if record.terms else ""
        if record.members:
            first = record.members[0]
            J1 = f", whose J1 is {number(first.J1, first.error_of_J1)}" if record.terms else ""
            self._note = f"(member 0 of {len(record.members)}{J1})"

    @cached_property
    def members(self) -> list[Result]:
        pairs = zip(self._record.members, self._all_details, strict=False)
        return [Result(member, [details], self.options) for member, details in pairs]

    @cached_property
    def absorbed(self) -> float:
        record = self._record
        lost = [one.trace - _trace_of(one.final_state) for one in record.members or [record]]
        return float(np.dot(self.stats["weights"] if record.members else [1], lost))

    def __getstate__(self) -> dict[str, Any]:
        """Pickle all but `optimized_H`, which is built again when it is read."""
        return {k: v for k, v in self.__dict__.items() if k != "optimized_H"}

    @cached_property
    def optimized_H(self) -> qutip.QobjEvo:
        return hamiltonian.optimized_hamiltonian(self._details.trajectory)

    def field_at(self, t: ArrayLike) -> Array:
        """Return the fields as the system sees them, of shape ``(fields, len(t))``.

        They are smooth behind a `response`, and for splines, sines or a list of functions as a
        basis without `sample_time`. Otherwise they are held. Outside the run the generator rests at
        0.
        """
        times = validate.real(validate.array(t, "t"), "t")
        fields = [one(times.ravel()) for one in self._record.waveforms]
        return np.reshape(fields, (len(fields), *times.shape))

    def save_pulse(self, path: PathLike) -> None:
        """Write `waveforms` as CSV: a line of names, then the time and each field in full."""
        if not self.waveforms:
            raise ValueError("save_pulse needs a field, but this problem has only parameters.")
        times, columns = zip(*self.waveforms, strict=True)
        if not all(np.array_equal(own, times[0]) for own in times):
            raise ValueError(
                "save_pulse needs the same sample times for all fields, but they have "
                f"{[len(own) for own in times]} samples. Take each from result.waveforms."
            )
        archive.require_writable(path, "path")
        with archive.resolve(path).open("w", newline="", encoding="utf-8") as file:
            rows = np.column_stack([times[0], *columns]).tolist()
            csv.writer(file, lineterminator="\n").writerows([["time", *self._record.labels], *rows])

    def replay(
        self, psi0: StateLike | None = None, e_ops: EOpsLike | None = None
    ) -> qutip.Result | list[qutip.Result]:
        """Solve the optimised problem with QuTiP's own solver, which skips nothing.

        Parameters
        ----------
        psi0 : Qobj, optional
            Another initial state.
        e_ops : optional
            As in ``sesolve``. By default the run's own are used, and the states
            are stored too.

        Returns
        -------
        qutip.Result
            Not renormalised. For a list of kets, a list of results.
        """
        layout = self._details.trajectory.problem.layout
        if psi0 is None:
            psi0 = layout.given if layout.listed else layout.given[0]
        if validate.is_listed(psi0):
            return [self.replay(ket, e_ops) for ket in psi0]
        psi0 = read_states(psi0, layout.space, layout.mixed).given[0]
        chosen = self._details.e_ops if e_ops is None else e_ops
        return hamiltonian.replay(self._details.trajectory, psi0, chosen, e_ops is None)

    def time_step_error(self) -> float:
        """Return the size of the change in J when the same field gets halved steps.

        H and the targets are sampled anew; arrays are interpolated. Halved steps
        can share a resonance with whole ones. If `step_error` is so much larger
        that they do, that is returned instead.
        """
        parts, weights = self.members or [self], self.stats.get("weights", [1])
        outcomes = [Outcome(p._details.trajectory, p._record.parts[0]) for p in parts]
        change = abs(float(np.dot(weights, list(map(refinement.change_on_halving, outcomes)))))
        estimate = self.step_error
        if estimate is None:
            errors = [found.error if (found := refinement.of_steps(one)) else 0 for one in outcomes]
            estimate = abs(float(np.dot(weights, errors)))
        return estimate if estimate > 4 * change + 1e-4 * abs(self.J1) else change

    def save(self, path: PathLike) -> None:
        """Write the whole result as one ``.npz`` archive, atomically, to exactly `path`.

        `load` reads it. For a table of the pulse, use `save_pulse`.
        """
        archive.require_writable(path, "path")  # Before the plots' data are worked out.
        result_file.write(path, self._record, self._all_details, self.options)
        if (file := archive.resolve(path)).suffix.lower() in (".csv", ".tsv", ".txt"):
            warn(
                f"save has written the whole result to {file.name} as a binary .npz archive, for "
                "load, and not as a table. For the pulse as CSV, use save_pulse.",
                UserWarning,
            )

    def plot(self, axes: AxesLike = None, *, fig: Figure | None = None) -> Drawn:
        """Draw targets, fields, spectrum and convergence, and then what suits the problem.

        Four axes hold the first four panels.
        """
        panels = figures.panels(self._record)
        if not self.terms:  # Then each member's J1 is 0.
            del panels["members"]
        of_states = self._noted(dynamics.overview(self._record, self._details, self.absorbed))
        least = 3 + len(panels["spectrum"])
        return canvas.draw(chain(*panels.values(), of_states), axes, fig, least)

    def plot_targets(self, axes: AxesLike = None, *, fig: Figure | None = None) -> Drawn:
        """Draw what each term achieved over time, on a pale band for the signal that it tracks.

        With no target, draw the constraints.
        """
        return canvas.single(figures.panels(self._record)["targets"], axes, fig)

    def plot_controls(self, axes: AxesLike = None, *, fig: Figure | None = None) -> Drawn:
        """Draw the fields, or the parameters if there are none.

        Behind a `response`, both the upload and what arrives are drawn. Several
        fields get a row each, of which the first is returned.
        """
        return canvas.single(figures.panels(self._record)["controls"], axes, fig)

    def plot_spectrum(self, axes: AxesLike = None, *, fig: Figure | None = None) -> Drawn:
        """Draw the power of the fields, as the system sees them, over angular frequency."""
        return canvas.single(
            figures.panels(self._record)["spectrum"],
            axes,
            fig,
            missing="plot_spectrum needs a field, but this problem has only parameters.",
        )

    def plot_convergence(self, axes: AxesLike = None, *, fig: Figure | None = None) -> Drawn:
        """Draw J and J1 over the iterations; near their best value, the distance from it."""
        return canvas.single(figures.panels(self._record)["convergence"], axes, fig)

    def plot_members(self, axes: AxesLike = None, *, fig: Figure | None = None) -> Drawn:
        """Draw J1 of each member of an ensemble."""
        return canvas.single(
            figures.panels(self._record)["members"],
            axes,
            fig,
            missing="plot_members needs the result of an ensemble, but this has one problem.",
        )

    def plot_filter_function(self, axes: AxesLike = None, *, fig: Figure | None = None) -> Drawn:
        """Draw that of each `sensitivity` under the guess and the result, over its spectrum."""
        return canvas.single(
            self._noted(figures.filter_functions(self._record, self._details)),
            axes,
            fig,
            missing="plot_filter_function needs a sensitivity, but no target is one.",
        )

    def plot_gate(self, axes: AxesLike = None, *, fig: Figure | None = None) -> Drawn:
        """Draw the final amplitudes between the kets of `psi0`, within the wanted gate's outline.

        Each is a square, whose side is its magnitude and whose colour is its phase.
        With `c_ops` they are the roots of the populations, and have no phase.
        """
        return canvas.single(
            self._noted(dynamics.gate(self._record, self._details)),
            axes,
            fig,
            missing="plot_gate needs a finished run with a list of kets as psi0.",
        )

    def plot_emission(
        self, op: QobjEvoLike | None = None, axes: AxesLike = None, *, fig: Figure | None = None
    ) -> Drawn:
        """Draw the spectrum of an `emission` term, or of `op`, under the guess and the result."""
        return canvas.single(
            self._noted(figures.emission(self._record, self._details, op)),
            axes,
            fig,
            missing="plot_emission needs an operator op, since no target is an emission.",
        )

    def _rows(self) -> text.Rows:
        """Return the summary's rows: the ending, the figures, the fields, errors and effort."""
        return text.summary(self._record, self.fluence, super()._rows())


def load(path: PathLike) -> Result:
    """Read a result that `Result.save` or a checkpoint wrote. No pickle is involved.

    It has the field, the history, the expectation values and the plots, and can
    be passed as `continue_from`. It does not hold the problem itself.

    Examples
    --------
    >>> result = tdoct.optimize_td_target(
    ...     qutip.sigmaz(), qutip.basis(2, 0), np.linspace(0, 5, 51), qutip.basis(2, 1),
    ...     qutip.sigmax(), alpha=0.1,
    ... )
    >>> result.save("run.npz")
    >>> tdoct.load("run.npz").J == result.J
    True
    """
    return Result(*result_file.read(path))
