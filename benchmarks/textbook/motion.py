"""Wave packets on a grid. The mass is 1 / w, so that lengths keep their numbers."""

import numpy as np

import qutip_tdoct as tdoct

from .case import Case, problem, reach, times


def _packet(grid, centre=0.0, frequency=1.0):
    return grid.ket(lambda x: np.exp(-frequency * (x - centre) ** 2 / 2))


@problem((2, 1), (4, 2), (6, 3))
def forced_oscillator(w, distance, periods):
    """A resonant force displaces the ground state with the fluence 2 distance**2 / T."""
    grid, T = tdoct.Grid((-14, 14, 128), mass=1 / w), 2 * np.pi * periods
    H = grid.kinetic() + grid.potential(lambda x: w * x**2 / 2)
    made = reach(
        H, _packet(grid), times(T / w, 200 * periods), _packet(grid, distance), grid.position()
    )
    return Case(made, 1, 2 * distance**2 * w / T)


@problem((3, 3), (6, 5), (10, 12))
def transport(w, distance, T):
    """A harmonic trap carries its ground state in any time (Torrontegui and others, 2011)."""
    grid = tdoct.Grid((-12, 22, 192), mass=1 / w)
    H = grid.kinetic() + grid.potential(lambda x, c: w * (x - c) ** 2 / 2)
    return Case(reach(H, _packet(grid), times(T / w, 300), _packet(grid, distance), "c"), 1)


@problem((0.5, 3), (0.25, 6), (2.0, 2))
def trap_expansion(w, frequency, T):
    """A shortcut to the ground state of another frequency (Chen and others, 2010)."""
    grid = tdoct.Grid((-16, 16, 128), mass=1 / w)
    spring = grid.potential(lambda x: x**2 / 2)
    H, goal = grid.kinetic() + w * spring, _packet(grid, 0, frequency)
    return Case(reach(H, _packet(grid), times(T / w, 300), goal, spring), 1)


@problem(3, 4, 6)
def shortest_transport(w, guess):
    """A trap that stays between both ends needs the time 2 pi / 3, in two jumps."""
    grid, price = tdoct.Grid((-10, 10, 96), mass=1 / w), 1e-3
    H = [[grid.kinetic(), "T"], grid.potential(lambda x, T, c: w * T * (x - c) ** 2 / 2)]
    controls = [
        tdoct.Control("c", bounds=(-3, 3), guess=lambda t: 6 * t - 3),
        tdoct.Parameter("T", guess / w, alpha=price * w**2, bounds=(0.1 / w, 10 / w)),
    ]
    made = reach(H, _packet(grid, -3), times(1), _packet(grid, 3), controls)
    return Case(made, 1 - price * (2 * np.pi / 3) ** 2)


@problem(150, 250, 400)
def double_well(w, T):
    """A resonant pi pulse between the two lowest levels, which lie in different wells."""
    grid = tdoct.Grid((-12, 12, 64), mass=1 / w)
    H = grid.kinetic() + grid.potential(lambda x: w * (x**4 / 64 - x**2 / 4 + x**3 / 256))
    (first, last), x = grid.eigenstates(H, 2)[1], grid.position()
    fluence = np.pi**2 / (2 * abs(first.overlap(x @ last)) ** 2 * T)
    return Case(reach(H, first, times(T / w, 10 * T), last, x), 1, fluence * w)
