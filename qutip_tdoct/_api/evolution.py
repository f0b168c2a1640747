"""The states over time, with their checks and plots: all that `propagate` returns."""

from __future__ import annotations

import html
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import qutip

from .._results import text
from .._results.details import Details
from .._results.plots import canvas, dynamics
from .._results.plots.canvas import AxesLike, Drawn, Panel
from .._utils import Array, StateLike, validate
from .._utils.qutip_private import expect_op, start_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def trace_of(states: StateLike) -> float:
    """Return the probability that a state holds, or the mean over a list of them."""
    listed = validate.listed(states)
    return float(np.mean([one.norm() ** 2 if one.isket else one.tr().real for one in listed]))


class Evolution(qutip.Result):
    """A ``qutip.Result`` whose states are made when they are first read.

    Its attributes are described in `Result`.
    """

    def __init__(
        self,
        times: Array,
        final_state: StateLike,
        details: Details,
        errors: tuple[float | None, float | None],
        stats: dict[str, Any],
        options: dict[str, Any],
    ) -> None:
        start_result(self, options, stats)
        self.times, self._final, self._details = times.tolist(), final_state, details
        self.step_error, self.cutoff_error = (None if one is None else abs(one) for one in errors)

    @cached_property
    def absorbed(self) -> float:
        return self._details.trajectory.problem.layout.trace - trace_of(self._final)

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
        given = self._details.e_ops.items()
        return {key: expect_op(self, op) for key, op in given}

    def plot(self, axes: AxesLike = None, *, fig: Figure | None = None) -> Drawn:
        """Draw the density on a grid, and otherwise the occupations."""
        if (view := self._details.density) is None:
            return self.plot_occupations(axes, fig=fig)
        panels = dynamics.summary(view)
        return canvas.draw(panels if axes is None else panels[: np.asarray(axes).size], axes, fig)

    def plot_occupations(self, axes: AxesLike = None, *, fig: Figure | None = None) -> Drawn:
        """Draw the most occupied levels, beside those of a ket that is followed.

        They are basis states if `psi0` and that ket are, and otherwise levels of
        the field-free H; above 256 levels, its lowest six. Each of the first
        eight kets of `psi0` gets a panel, and the first is returned.
        """
        if (view := self._details.occupations) is None:
            raise RuntimeError(
                "plot_occupations needs the states, which a checkpoint does not hold. Repeat the "
                "call with continue_from=result and options={'max_iter': 0}."
            )
        return canvas.single(self._owned(*dynamics.occupations(view)), axes, fig)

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
            return canvas.single(self._owned(dynamics.panels(view.total())[-1]), axes, fig)
        figure, drawn = canvas.draw(self._owned(*dynamics.panels(view)), axes, fig)
        return figure, drawn[0] if len(drawn) == 1 else drawn

    def _owned(self, *panels: Panel) -> list[Panel]:
        """Return panels of the states, which say whose they are if that is in doubt."""
        return list(panels)

    def __repr__(self) -> str:
        lines = [f"  {name}: {value}" for name, value in self._rows()]
        return "\n".join([f"<qutip_tdoct {type(self).__name__}", *lines, ">"])

    def _repr_html_(self) -> str:
        # The classes keep Jupyter and Sphinx from typesetting a label with dollars in it.
        cell = ' style="text-align: left" class="tex2jax_ignore mathjax_ignore"'
        rows = (
            f"<tr><th{cell}>{html.escape(name)}</th><td{cell}>{html.escape(value)}</td></tr>"
            for name, value in self._rows()
        )
        return f"<table>{''.join(rows)}</table>"

    def _rows(self) -> text.Rows:
        times, stats = self.times, self.stats
        rows = [
            ("Step error", "not checked" if self.step_error is None else f"{self.step_error:.1e}")
        ]
        if self.cutoff_error is not None:
            rows.append(("Cut-off error", f"{self.cutoff_error:.1e}"))
        if abs(self.absorbed) > text.NEGLIGIBLE:
            rows.append(("Absorbed", text.percent(self.absorbed)))
        steps = f"{len(times) - 1} from {times[0]:g} to {times[-1]:g}"
        return [*rows, ("Steps", f"{steps}; {stats['backend']} ({stats['propagator']})")]
