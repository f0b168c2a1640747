"""The result of an optimisation."""

import copy
import html
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import qutip
from qutip.solver.result import ExpectOp

from .._base import checks
from .._base.aliases import EOpsLike, PathLike, QobjEvoLike, StateLike
from .._base.arrays import Array
from .._sampling.states import read_states
from . import archive, files, hamiltonian, plots, step_error, views
from .details import Details, Stored
from .record import Record


class Result(qutip.Result):
    """The optimised field, and the evolution under it.

    Attributes
    ----------
    optimized_controls, guess_controls : array
        The fields, of shape ``(controls, len(tlist) - 1)``.
    optimized_args : dict
        The value of each `Parameter`.
    optimized_weights : list
        For each field, the weights of its basis, or None.
    optimized_H : QobjEvo
        The whole Hamiltonian, with step coefficients and any absorber.
    J, J1, J2 : float
        ``J = J1 + J2`` for the returned field.
    step_error : float or None
        An estimate of the error in J that comes from the time step.
    fluence : array
        The integral of the squared field, for each control.
    terms : list
        For each term of the targets: ``label``, ``weight``, ``value`` (its part
        of J1), ``curve``, ``reference``, ``window`` and ``final``.
    history : object
        The arrays ``J``, ``J1``, ``J2``, ``sweeps`` and ``seconds``. Entry 0 is
        the guess.
    n_iters : int
        The iterations in `history`, those of continued runs included.
    converged, interrupted : bool
    message : str
        How the run ended, and what to do next.
    members : list of Result
        For an ensemble, each problem under the common field. The ensemble's own
        states and Hamiltonian are those of the first.
    times, states, final_state, expect, e_data, stats
        As in QuTiP. States are made when they are first read.
    """

    def __init__(self, record: Record, details: Sequence[Details], options: dict[str, Any]) -> None:
        """`details` has an entry for each member, or a single one."""
        # Not qutip.Result's own set-up, which would bind states and e_data to lists.
        super(qutip.Result, self).__init__(options, solver="tdoct", stats=record.stats)
        self._record, self._details = record, details[0]
        self.times = record.times.tolist()
        self.optimized_controls = record.controls.copy()
        self.guess_controls = record.guess.copy()
        self.optimized_args = copy.deepcopy(record.args)
        self.optimized_weights = copy.deepcopy(record.weights)
        self.J1, self.J2, self.J = record.J1, record.J2, record.J1 + record.J2
        self.fluence = (record.controls**2 * np.diff(record.times)).sum(axis=1)
        self.terms, self.history = record.terms, record.history
        self.n_iters = len(record.history.J) - 1
        self.converged, self.interrupted = (record.ending.converged, record.ending.interrupted)
        self.message = record.ending.message
        self.step_error = None if record.step_error is None else abs(record.step_error)
        self.members = [
            Result(member, [details[k]], options) for k, member in enumerate(record.members)
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k != "optimized_H"}

    @property
    def states(self) -> Sequence[Any]:
        return self._details.states

    @property
    def final_state(self) -> Any:
        return self._record.final_state

    @property
    def e_data(self) -> dict[Any, Any]:
        return self._details.e_data

    @property
    def e_ops(self) -> dict[Any, Any]:
        given = self._details.e_ops.items()
        return {key: ExpectOp(op, self._e_op_func(op), None) for key, op in given}

    @cached_property
    def optimized_H(self) -> qutip.QobjEvo:
        return hamiltonian.optimized_hamiltonian(self._details.trajectory)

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
        discrete = self._details.trajectory.discrete
        layout = discrete.layout
        if psi0 is None:
            psi0 = layout.given if layout.listed else layout.given[0]
        if checks.is_listed(psi0):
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
        change = abs(float(np.dot(weights, [part._change(np.array([[0.5]])) for part in parts])))
        estimate = self.step_error
        if estimate is None:
            errors = [
                step_error.estimate(p._details.statement.finer(), p._record) or 0 for p in parts
            ]
            estimate = abs(float(np.dot(weights, errors)))
        return estimate if estimate > 4 * change + 1e-4 * abs(self.J1) else change

    def save(self, path: PathLike) -> None:
        """Write one ``.npz`` file, atomically, to exactly `path`. See `load`."""
        archive.require_writable(path, "path")  # Before the plots' data are worked out.
        details = [member._details for member in self.members] or [self._details]
        files.write(path, self._record, details, self.options)

    def plot(self, axes: Any = None, *, fig: Any = None) -> tuple[Any, Any]:
        """Draw a summary: targets, field, spectrum, convergence, and the path followed.

        Like the other plots, it returns ``(fig, axes)`` and draws into `axes` or
        `fig` if these are given. Four axes hold the first four panels.
        """
        return plots.summary(self._record, self._details, axes, fig)

    def plot_targets(self, axes: Any = None, *, fig: Any = None) -> tuple[Any, Any]:
        """Draw each term's expectation value, beside the signal that it tracks."""
        return plots.single(plots.targets, self._record, axes, fig)

    def plot_controls(self, axes: Any = None, *, fig: Any = None) -> tuple[Any, Any]:
        """Draw the fields, with their envelopes if they oscillate."""
        return plots.single(plots.controls, self._record, axes, fig)

    def plot_spectrum(self, axes: Any = None, *, fig: Any = None) -> tuple[Any, Any]:
        """Draw the power of the fields over angular frequency."""
        return plots.single(plots.spectrum, self._record, axes, fig)

    def plot_convergence(self, axes: Any = None, *, fig: Any = None) -> tuple[Any, Any]:
        """Draw J and J1 over the iterations."""
        return plots.single(plots.convergence, self._record, axes, fig)

    def plot_occupations(self, axes: Any = None, *, fig: Any = None) -> tuple[Any, Any]:
        """Draw the most occupied levels of the field-free H, beside a ket target's."""
        view = self._details.occupations or self._details.trajectory
        return plots.single(plots.occupations, view, axes, fig)

    def plot_density(self, axes: Any = None, *, fig: Any = None) -> tuple[Any, Any]:
        """Draw the density over each coordinate and time, with the path on it.

        In 2D and 3D one more panel shows the first two axes' plane.
        """
        if (view := self._details.density) is None:
            raise ValueError(
                "plot_density needs a finished run on a Grid, but this result holds no "
                "density. Use plot_occupations for a problem in a basis."
            )
        return plots.densities(view, axes, fig)

    def plot_emission(
        self, op: QobjEvoLike | None = None, axes: Any = None, *, fig: Any = None
    ) -> tuple[Any, Any]:
        """Draw the spectrum of an `emission` term, or of `op`, under the guess and the result."""
        record, details = (self.members or [self])[0]._record, self._details
        terms = [(k, term) for k, term in enumerate(record.terms) if "band" in term.extras]
        bands = [(*band, term.weight) for _, term in terms for band in term.extras["band"]]
        if op is not None:
            before, after = views.curves_of(op, details.trajectory, record)
            view = plots.Emission(record.times, before, after, None, bands)
        elif terms:
            k, term = terms[0]
            guess = details.guess_curves.get(str(k))
            view = plots.Emission(record.times, guess, term.curve, term.extras["taper"], bands)
        else:
            raise ValueError("plot_emission needs an operator op, since no target is an emission.")
        return plots.single(plots.emission, view, axes, fig)

    def __repr__(self) -> str:
        lines = [f"  {name}: {value}" for name, value in self._summary()]
        return "\n".join(["<qutip_tdoct Result", *lines, ">"])

    def _repr_html_(self) -> str:
        cell = ' style="text-align: left"'
        rows = (
            f"<tr><th{cell}>{html.escape(name)}</th><td{cell}>{html.escape(value)}</td></tr>"
            for name, value in self._summary()
        )
        return f"<table>{''.join(rows)}</table>"

    def _summary(self) -> list[tuple[str, str]]:
        times, history, stats = self.times, self.history, self.stats
        if self.members:
            parts = [(f"J1 of member {k}", m.J1) for k, m in enumerate(self.members)]
        else:
            parts = [(f"J1 from {t.label}", t.value) for t in self.terms if self.terms[1:]]
        return [
            *((name, f"{value:.7g}") for name, value in [("J", self.J), ("J1", self.J1), *parts]),
            ("J2", f"{self.J2:.7g}"),
            ("Step error", "not checked" if self.step_error is None else f"{self.step_error:.1e}"),
            *(
                (f"Fluence of {a}", f"{b:.4g}")
                for a, b in zip(self._record.labels, self.fluence, strict=True)
            ),
            *(
                (name, np.array2string(np.array(x), precision=7))
                for name, x in self._record.args.items()
            ),
            ("Times", f"{len(times)} from {times[0]:g} to {times[-1]:g}"),
            ("Method", f"{stats['method']}; {stats['backend']} ({stats['propagator']})"),
            (
                "Iterations",
                f"{self.n_iters} ({history.sweeps[-1]} sweeps, {history.seconds[-1]:.3g} s)",
            ),
            ("Status", self.message),
        ]

    def _change(self, fractions: Array) -> float:
        model = self._details.statement.with_cut_steps(fractions)
        return step_error.refined_J1(model, self._record) - self.J1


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
    details: list[Stored]
    record, details, options = files.read(path)
    return Result(record, details, options)
