"""A slow, plain evaluator of J, from `expm` and QuTiP's own objects alone."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import qutip
from scipy.linalg import expm


@dataclass
class Plain:
    """`parts(t, fields, args)` lists the terms of H, in the order of a symmetric splitting."""

    parts: object
    c_ops: object  # A function of the same.
    psi0: list
    tlist: np.ndarray
    integrand: object = None  # Of the times and the `evolution`. It returns a curve, or a number.
    final: bool = False
    window: object = None
    exponent: int = 1
    penalty: object = field(default=lambda fields, args: 0.0)
    has_target: bool = True
    noise: object = None  # An operator whose static sensitivity takes the place of the integrand.
    takes_u: bool = False  # Whether the integrand comes from a function of u at the points.
    interaction: float = 0.0  # Over the cell's length, on a grid of 12 points.

    def curve(self, fields, args):
        if self.takes_u:
            u = args.get("u", np.convolve(np.pad(fields[0], 1, "edge"), [0.5, 0.5], "valid"))
            return self.integrand(u)(self.tlist, self.evolution(fields, args))
        if self.noise is None:
            return self.integrand(self.tlist, self.evolution(fields, args))
        size, U, kets = self.noise.shape[0], 1, np.hstack([ket.full() for ket in self.psi0])
        for n, (start, stop) in enumerate(pairwise(self.tlist)):
            H = self.parts((start + stop) / 2, fields[:, n], args)[0].full()
            block = np.block([[H, self.noise.full()], [0 * H, H]])  # Van Loan's integral.
            U = np.dot(expm(-1j * (stop - start) * block), U)
        B = U[:size, :size].conj().T @ U[:size, size:] @ kets
        return (abs(B) ** 2).sum() / len(self.psi0) - abs(np.vdot(kets, B) / len(self.psi0)) ** 2

    def highest(self, fields, args):
        """Return the integrand's largest value within the window."""
        curve = self.curve(fields, args)
        if self.final or np.ndim(curve) == 0:
            return np.ravel(curve)[-1]
        if callable(self.window):
            return (curve * self.window(self.tlist))[self.window(self.tlist) > 0].max()
        start, stop = self.window or (-np.inf, np.inf)
        return curve[(start <= self.tlist) & (self.tlist <= stop + 1e-12)].max()

    def J(self, fields, args):
        if not self.has_target:
            return -self.penalty(fields, args)
        curve, T = self.curve(fields, args), np.ptp(self.tlist)
        if self.final or np.ndim(curve) == 0:
            return np.ravel(curve)[-1] - self.penalty(fields, args)
        curve = curve * (self.window(self.tlist) if callable(self.window) else 1)
        times = self.tlist
        curve = curve**self.exponent
        if isinstance(self.window, tuple):
            times = np.unique(np.clip([*times, *self.window], *self.window))
            curve = np.interp(times, self.tlist, curve)
        return ((curve[1:] + curve[:-1]) @ np.diff(times)) / (2 * T) - self.penalty(fields, args)

    def evolution(self, fields, args):
        """Return what each ``|a><b|`` of psi0 becomes, in the shape (times, a, b, row, column)."""
        given = [one.full() for one in self.psi0]
        pure = self.psi0[0].isket
        out = [np.array([[a @ b.conj().T if pure else a for b in given] for a in given])]
        for n, (start, stop) in enumerate(pairwise(self.tlist)):
            at, dt = ((start + stop) / 2, fields[:, n], args), stop - start
            *outer, inner = self.parts(*at)
            if c_ops := self.c_ops(*at):
                step = expm(dt * qutip.liouvillian(inner, c_ops).full())
                stacked = out[-1].swapaxes(2, 3)
                flat = stacked.reshape(*stacked.shape[:2], -1) @ step.T
                out.append(flat.reshape(stacked.shape).swapaxes(2, 3))
                continue
            U = expm(-1j * dt * inner.full())
            for part in reversed(outer):
                half = expm(-0.5j * dt * part.full())
                U = half @ U @ half
            out.append(self.interacted(U @ self.interacted(out[-1], dt / 2) @ U.conj().T, dt / 2))
        return np.array(out)

    def interacted(self, rho, t):
        if not self.interaction:
            return rho
        density = rho[0, 0].diagonal().real.reshape(12, -1)
        phases = np.exp(-1j * t * self.interaction * density.sum(axis=1)).repeat(density.shape[1])
        return phases[:, None] * rho * phases.conj()


def expect(op, times, evolution):
    """Return a row for each state. `op` is a ket or an operator, or a function that returns one."""
    ops = [op if isinstance(op, qutip.Qobj) else op(t) for t in times]
    matrices = np.array([(one.proj() if one.isket else one).full() for one in ops])
    return np.einsum("nij,naaji->an", matrices, evolution).real


def gate_fidelity(U, kets, evolution):
    images = U.full().T @ np.array([ket.full()[:, 0] for ket in kets])
    return np.einsum("ai,nabij,bj->n", images.conj(), evolution, images).real / len(kets) ** 2
