"""The filter function of a noise under a field, and the gradient of its weighted sum.

With a whole basis of kets that begins with the d of psi0, ``A(t) = <psi_i(t)|op|psi_a(t)>`` has d
columns. Less its trace, its Fourier integral is B, and ``F = |B|**2 / d``. The mean over both signs
of the frequency is the sum over the cosine and the sine.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from .._numerics import calculus
from .._propagation.drive import Inputs, SpanExceeded, widened
from .._propagation.inner_states import InnerStates
from .._utils import Array, machine
from .._utils.validate import steps
from .noise import Noise, slopes_through


class FilterFunction:
    """It holds the states under one field, so it serves one thread at a time."""

    def __init__(self, noise: Noise, kets: Array, omega: Array, weights: Array) -> None:
        """`weights` are those of the frequencies `omega` in the `value`."""
        self._noise, self._model, self._drive = noise, noise.model, noise.model.drive
        self._count, self._kets = len(kets), np.vstack([kets, linalg.null_space(kets.conj()).T])
        self._omega, self._weights = omega, np.tile(weights, 2) / len(kets)
        self._rules: dict[int, tuple[Any, InnerStates, Array]] = {}  # By their number of nodes.
        self.field = np.zeros(0)

    def move_to(self, field: Array) -> None:
        self.field = np.zeros(0)  # Until all is done.
        dynamics: Any = self._model.dynamics
        self._inputs = Inputs(field, None, None)
        if self._drive is not None:
            self._drive, self._inputs = widened(self._drive, field)
            dynamics = self._drive.dynamics
        self._choose_rule(dynamics, self._inputs.field)
        self._op, d = self._noise(field), self._count
        self._states = states = self._inner.propagate(self._inputs.field, self._kets)
        self._images = self._applied(states[:, :, :d])
        A = states.conj() @ self._images.swapaxes(2, 3)
        diagonal = np.einsum("nqaa->nqa", A[:, :, :d])
        diagonal -= diagonal.mean(axis=2, keepdims=True)
        self._A = A.reshape(-1, A[0, 0].size).view(float)
        self._B = self._fourier @ self._A
        self.value = float(self._weights @ (self._B**2).sum(axis=1))
        self.__dict__.pop("slopes", None)
        self.field = field.copy()

    @cached_property
    def slopes(self) -> Array:
        """Half the derivative of the `value` by each entry of the field."""
        states, d, dt = self._states, self._count, steps(self._model.times)
        G = (self._fourier.T @ (self._weights[:, None] * self._B)).view(complex)
        G = G.reshape(*states.shape[:3], d)
        Y, sources = G.swapaxes(2, 3) @ states, G.conj() @ self._images
        sources[:, :, :d] += self._applied(Y)
        slopes = self._inner.pull_back(self._inputs.field, sources)
        if self._drive is not None:
            try:
                slopes = self._drive.slopes(self.field, self._inputs, slopes, np.zeros((0, 0)))
            except SpanExceeded as exceeded:
                self._drive = exceeded.wider
                self.move_to(self.field)
                return self.slopes
        if not self._noise.rows:
            return dt * slopes.T
        flat = len(dt), -1, states.shape[3]
        effect = Y.conj().reshape(flat).swapaxes(1, 2) @ states[:, :, :d].reshape(flat)
        return dt * slopes.T + slopes_through(self._noise, self.field, self._op, effect)

    def at(self, omega: Array) -> Array:
        """Return F at any frequencies."""
        B = self._B if omega is self._omega else self._transform(omega) @ self._A
        return (B**2).sum(axis=1).reshape(2, -1).sum(axis=0) / self._count

    def course(self) -> Array:
        """Return the `value` if the run ended at each point."""
        count = len(self._nodes)
        B, out = np.zeros_like(self._B), [0.0]
        for own in (slice(k, k + count) for k in range(0, len(self._A), count)):
            B += self._fourier[:, own] @ self._A[own]
            out.append(self._weights @ (B**2).sum(axis=1))
        return np.array(out)

    def _applied(self, kets: Array) -> Array:
        """Apply the noise's operator, in the shape (intervals, nodes, kets, levels)."""
        flat = kets.reshape(len(kets), -1, kets.shape[3])
        return (flat @ self._op.swapaxes(1, 2)).reshape(kets.shape)

    def _choose_rule(self, dynamics: Any, field: Array) -> None:
        model = self._model
        self._nodes = nodes = calculus.nodes_for(dynamics.largest_angle(steps(model.times), field))
        if (rule := self._rules.pop(len(nodes), None)) is None or rule[0] is not dynamics:
            inner = InnerStates(dynamics, model.times, nodes, field, model.reads_operators)
            rule = dynamics, inner, self._transform(self._omega)
        self._rules = dict([*self._rules.items()][-1:]) | {len(nodes): rule}
        _, self._inner, self._fourier = rule

    def _transform(self, omega: Array) -> Array:
        times = self._model.times
        machine.require(
            64 * len(omega) * len(times) * len(self._nodes),
            f"A sensitivity at {len(omega)} frequencies and {len(times)} times",
            "Use fewer of either.",
        )
        return calculus.fourier_weights(times, self._nodes, omega)
