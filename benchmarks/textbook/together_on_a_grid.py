"""Condensates, walls and targets that hold the field, beside limits and constraints.

The mass is 1 / w, so that lengths keep their numbers. Where a cost is made least, it is divided by
its known value, so that the known J is -1.
"""

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import mathieu_a

import qutip_tdoct as tdoct

from .case import Case, at_the_end, least_time, problem, reach, times


def _ground(grid, w, g, centre):
    trap = grid.kinetic() + grid.potential(lambda x: w * (x - centre) ** 2 / 2)
    return grid.eigenstates([trap, grid.interaction(w * g)], 1)[1][0]


def _between_midpoints(duration, steps):
    """Return times whose first and last midpoints, where `ends` hold, are `duration` apart."""
    return times(duration * steps / (steps - 1), steps)


@problem((5, 3, 1.0, 5), (10, 4, 0.5, 4), (2, 2, 2.0, 3))
def shortest_condensate_transport(w, g, distance, lag, guess):
    """Within `lag` of the trap's centre, it takes 2 sqrt(distance / lag) (Chen and others, 2011).

    By Kohn's theorem the interaction changes nothing. The error that the goal allows is worth
    about 1e-3 of J, so the known value is a bound.
    """
    grid = tdoct.Grid((-10, 10, 64), mass=1 / w)
    first, last = (_ground(grid, w, g, side * distance / 2) for side in (-1, 1))
    H = [
        [grid.kinetic(), "T"],
        [grid.interaction(w * g), "T"],
        grid.potential(lambda x, T, c: w * T * (x - c) ** 2 / 2),
    ]
    controls = [
        tdoct.Control("c", alpha=0),
        least_time(w, guess, 2 * np.sqrt(distance / lag), (0.1 / w, 20 / w)),
    ]
    offset = grid.potential(lambda x, c: x - c)
    constraints = [
        at_the_end(last, 1 - 1e-6),
        tdoct.Constraint(offset, at_least=-lag, at_most=lag, label="lag"),
    ]
    made = tdoct.Problem(H, first, times(1, 60), None, controls, constraints=constraints)
    return Case(made, -1, is_coarse=True)  # Between the points, the lag is 5 to 12 % over its cap.


@problem((2, 1.0, 3.5), (3, 1.5, 3.0), (1.5, 0.5, 4.5))
def sloshing_at_a_top_speed(w, distance, speed, T):
    """A trap of bounded speed leaves the least sloshing if it goes forth, back and forth.

    The amplitude left is the Fourier transform of the trap's velocity at its own frequency, for
    any number of atoms. Below one period, the way back lies in the middle.
    """
    grid, back = tdoct.Grid((-10, 10, 64), mass=1 / w), (T - distance / speed) / 2
    least = 2 * speed * (np.sin(T / 2) - 2 * np.sin(back / 2))
    trap = [grid.kinetic(), grid.potential(lambda x, c: w * (x - c) ** 2 / 2)]
    centre = tdoct.Control("c", alpha=0, slew=speed * w, ends=(-distance / 2, distance / 2))
    sloshing = tdoct.function_of(
        lambda t, x, p: (x**2 + p**2) / least**2,
        grid.potential(lambda x, c: x - c),
        grid.momentum(),
    )
    tlist = _between_midpoints(T / w, 200)
    members = [
        reach(
            [*trap, grid.interaction(w * g)],
            _ground(grid, w, g, -distance / 2),
            tlist,
            -sloshing,
            centre,
        )
        for g in (1, 4, 10)
    ]
    return Case(members, -1, slack=1e-3)  # For the finite steps.


@problem((3, 8, 0.1, 0.999), (4, 10, 0.2, 0.9999), (2, 6, 0.15, 0.99))
def gentlest_transport_in_any_trap(w, distance, T, spread, fidelity):
    """The least integral of the trap's squared speed that serves each of three frequencies.

    A trap of frequency f gains f F(f)**2 / 2 quanta, where F is the Fourier transform of its
    velocity (Guéry-Odelin and Muga, 2014), and F(0) is the distance. So the best velocity is a sum
    of cosines, whose cost is a quadratic form of the values of F.
    """
    f = np.array([0, 1 - spread, 1, 1 + spread])
    gram = sum(T / 2 * np.sinc((f[:, None] + s * f) * T / (2 * np.pi)) for s in (1, -1))
    root, most = np.linalg.inv(np.linalg.cholesky(gram)), np.sqrt(-2 * np.log(fidelity) / f[1:])
    least = 2 * lsq_linear(root[:, 1:], -distance * root[:, 0], (-most, most), "bvls").cost

    grid, ends = tdoct.Grid((-10, 10, 64), mass=1 / w), (-distance / 2, distance / 2)
    centre = tdoct.Control("c", alpha=0, beta=1 / (least * w), ends=ends)
    tlist = _between_midpoints(T / w, 300)

    def member(own):
        H = grid.kinetic() + grid.potential(lambda x, c: w * own**2 * (x - c) ** 2 / 2)
        first, last = (grid.ket(lambda x, a=a: np.exp(-own * (x - a) ** 2 / 2)) for a in ends)
        return tdoct.Problem(H, first, tlist, None, centre, constraints=at_the_end(last, fidelity))

    return Case([member(own) for own in f[1:]], -1, slack=1e-3)  # For the finite steps.


@problem((0.5, 3), (0.25, 2), (2.0, 1.5))
def shortest_radial_expansion(w, frequency, guess):
    """A spring kept between its two ends is fastest in three jumps (Salamon and others, 2009).

    The trap is spherical, and the state is r R(r) beside a wall. The error that the goal allows is
    worth a few 1e-3 of J, so the known value is a bound.
    """
    grid = tdoct.Grid((0, 14, 64), mass=1 / w, walls=True)
    least = (1 + 1 / frequency) / 2 * np.arccos((1 + frequency**2) / (1 + frequency) ** 2)
    first, last = (grid.ket(lambda r, f=f: r * np.exp(-f * r**2 / 2)) for f in (1, frequency))
    H = [[grid.kinetic(), "T"], [grid.potential(lambda r: w * r**2 / 2), "T * spring"]]
    spring = tdoct.Control("spring", alpha=0, bounds=tuple(sorted((1, frequency**2))))
    controls, goal = (
        [spring, least_time(w, guess, least, (0.1 / w, 20 / w))],
        at_the_end(last, 1 - 1e-6),
    )
    return Case(tdoct.Problem(H, first, times(1, 200), None, controls, constraints=goal), -1)


@problem((0.5, 12, 1.0), (1.0, 6, 2.0), (0.25, 20, 0.5))
def bloch_period(w, depth, T, force):
    """A bounded force takes an atom once through the zone, and leaves it in the lowest band.

    The field is the vector potential, on one cell of the lattice. No final energy is below the
    bottom of that band, which is half of Mathieu's a_0. A steady force loses 8 to 61 % at the
    zone's edge, but T is over the limit pi / gap (Bason and others, 2012).
    """
    grid = tdoct.Grid((0, np.pi, 16), mass=1 / w, periodic=True)
    lattice = grid.kinetic() + grid.potential(lambda x: w * depth * np.cos(2 * x))
    H = [lattice, [w * grid.momentum(), "A"]]
    energy = [lattice / w, [grid.momentum(), "A"], grid.potential(lambda x, A: A**2 / 2 + 0 * x)]
    field = tdoct.Control("A", alpha=0, slew=force * w, ends=(0, 2))
    first = grid.eigenstates(lattice, 1)[1][0]
    made = reach(H, first, times(T / w, 400), -tdoct.Target(energy), field)
    return Case(made, -mathieu_a(0, depth) / 2)
