"""Redraw the paper's six figures at its own time steps, and print the numbers for docs/paper.md.

Usage: python docs/scripts/paper.py [part ...]
"""

import sys
import warnings
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import qutip

import qutip_tdoct as tdoct

plt.switch_backend("Agg")
IMAGES = Path(__file__).parents[1] / "images"
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7"]
WANTED = {"color": "black", "linestyle": "--", "linewidth": 1}


def v_curve(u):
    return np.abs(1 - 2 * u)


def step_curve(u):
    return 1.0 - ((u > 1 / 3) & (u <= 2 / 3))


def occupation_problem(model, curve, dt, alpha, duration=400):
    tlist = np.linspace(0, duration, round(duration / dt) + 1)
    p0 = curve(tlist / duration)
    target = tdoct.occupations(model.H0, {0: p0, 1: 1 - p0}, tlist)
    return tdoct.Problem(model.H0, target(0), tlist, target, -model.mu, alpha=alpha, guess=1e-4)


def panels(count):
    return plt.subplots(1, count, figsize=(4.4 * count, 3.4), layout="constrained")


def save(fig, name):
    fig.savefig(IMAGES / f"{name}.png", dpi=80)
    plt.close(fig)


def report(name, result, extra=""):
    print(
        f"{name}: J = {result.J:.6f}, J1 = {result.J1:.5f}, fluence {result.fluence[0]:.5f}, peak "
        f"{abs(result.optimized_controls).max():.4f}, {result.n_iters} iterations {extra}",
        flush=True,
    )


def three_panels(result, name):
    fig, axes = panels(3)
    result.plot_occupations(axes[0])
    result.plot_controls(axes[1])
    result.plot_convergence(axes[2])
    save(fig, name)


def ground_occupation(result):
    return qutip.expect(qutip.basis(2, 0).proj(), result.states)


def lost(result):
    return 100 * (1 - result.final_state.norm() ** 2)


def figure_1():
    problem = occupation_problem(tdoct.models.two_level(), v_curve, 0.01, 0.05)
    levels, fields = [0.9995, 0.99, 0.95, 0.90], {}

    def keep(now):
        for level in levels:
            if level <= now.J1:
                fields.setdefault(level, now.controls)

    options = {"method": "monotonic", "tol": 1e-8, "max_iter": 10**5, "callback": keep}
    result = problem.optimize(options=options)
    report("Fig. 1, the paper's scheme", result)
    report("Fig. 1, optimum", problem.optimize())
    fig, axes = panels(3)
    result.plot_controls(axes[1])
    for level, colour in zip(levels, COLOURS, strict=True):
        stage = problem.optimize(guess=fields[level], options={"max_iter": 0})
        axes[0].plot(stage.times, ground_occupation(stage), color=colour, label=f"$J_1$ = {level}")
        if level < 0.99:
            scratch, ax = stage.plot_controls()
            axes[1].plot(*ax.lines[1].get_data(), color=colour)
            plt.close(scratch)
    axes[0].plot(result.times, v_curve(problem.tlist / 400), **WANTED)
    axes[0].set(xlabel="time", ylabel="occupation of level 0")
    axes[0].legend()
    result.plot_convergence(axes[2])
    save(fig, "figure-1")


def figure_2():
    problem = occupation_problem(tdoct.models.hydrogen_1d(), v_curve, 0.005, 1.5)
    result = problem.optimize(options={"method": "monotonic", "tol": 1e-5})
    report("Fig. 2, the paper's scheme", result, f"lost {lost(result):.2f} %")
    three_panels(result, "figure-2")
    best = problem.optimize(continue_from=result)
    report("Fig. 2, optimum", best, f"lost {lost(best):.2f} %")


def figures_3_and_4():
    fig, axes = panels(2)
    for alpha, colour in zip([0.05, 0.2, 0.5], COLOURS, strict=False):
        problem = occupation_problem(tdoct.models.two_level(), step_curve, 0.01, alpha)
        result = problem.optimize()
        report(f"Figs. 3 and 4, alpha = {alpha}", result)
        if alpha == 0.05:
            scheme = problem.optimize(options={"method": "monotonic", "max_iter": 10**4})
            report("Fig. 3, the paper's scheme", scheme)
            three_panels(scheme, "figure-3")
        label = rf"$\alpha$ = {alpha}"
        axes[0].plot(result.times, ground_occupation(result), color=colour, label=label)
        axes[1].plot(result.times[1:], result.optimized_controls[0], color=colour)
    axes[0].plot(result.times, step_curve(problem.tlist / 400), **WANTED)
    axes[0].set(xlabel="time", ylabel="occupation of level 0")
    axes[0].legend()
    axes[1].set(xlabel="time", ylabel="field", xlim=(90, 180))
    save(fig, "figure-4")


def figures_5_and_6():
    H0, x, grid = tdoct.models.hydrogen_1d()
    ground, tlist = grid.eigenstates(H0, 1)[1][0], np.linspace(0, 400, 80001)

    def run(target, guess, exponent=1, **options):
        keywords = {"alpha": 0.5, "guess": guess, "exponent": exponent, "e_ops": [x]}
        return tdoct.optimize_td_target(H0, ground, tlist, target, -x, **keywords, options=options)

    pulse = 0.01 * np.sin(np.pi * tlist / 400) ** 2 * np.sin(0.395 * tlist)
    path = tdoct.propagate([H0, [-x, pulse]], ground, tlist, e_ops=[x]).expect[0]
    target = tdoct.moving_density(grid, path, tlist, sigma=10)
    (five, axes), (six, ax) = panels(2), plt.subplots(figsize=(8.8, 3.4), layout="constrained")
    for exponent, colour in enumerate(COLOURS, 1):
        result = run(target, 1e-3, exponent, tol=1e-8)
        mean = result.expect[0]
        error = np.linalg.norm(mean - path) / np.linalg.norm(path)
        extra = f"correlation {np.corrcoef(mean, path)[0, 1]:.3f}, error {error:.2f}"
        report(f"Figs. 5 and 6, n = {exponent}", result, extra)
        ax.plot(tlist, mean, color=colour, label=f"n = {exponent}")
        if exponent == 1:
            axes[0].plot(tlist, mean, color=colour, label=r"$\langle x\rangle$")
            result.plot_controls(axes[1])
    for one in (axes[0], ax):
        one.plot(tlist, path, label="path", **WANTED)
        one.set(xlabel="time", ylabel="position")
        one.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False)
    ax.set_xlim(180, 280)
    save(five, "figure-5")
    save(six, "figure-6")


def ionisation():
    """Change one thing at a time, and tell what the mask took from what is ionised."""

    @cache
    def bound_states(extent):
        model = tdoct.models.hydrogen_1d(4 * extent, extent=extent)
        with warnings.catch_warnings():  # The highest bound levels fill any box.
            warnings.filterwarnings("ignore", "Level .* reaches the edge")
            energies, kets = model.grid.eigenstates(model.H0, extent + 1)
        return [ket for energy, ket in zip(energies, kets, strict=True) if energy < 0]

    changes = {
        "none": {},
        "mask 0.1": {"mask": 0.1},
        "mask 0.4": {"mask": 0.4},
        "dt = 0.01": {"dt": 0.01},
        "`absorber=0.4` in place of the mask": {"absorber": 0.4},
        "the same with dt = 0.01": {"absorber": 0.4, "dt": 0.01},
        "box ±32": {"extent": 32},
        "box ±128": {"extent": 128},
        "box ±256": {"extent": 256},
        "box ±256, dt = 0.01": {"extent": 256, "dt": 0.01},
        "T = 200": {"duration": 200},
        "T = 200, box ±128": {"duration": 200, "extent": 128},
        "T = 1000": {"duration": 1000},
        "T = 2000": {"duration": 2000},
        "cos² curve": {"curve": lambda u: np.cos(np.pi * u) ** 2},
        "V down to 1/2": {"curve": lambda u: (1 + v_curve(u)) / 2},
    }
    print("| change | J1 | absorbed, % | ionised, % |\n|---|---|---|---|")
    for name, change in changes.items():
        settings = {"curve": v_curve, "dt": 0.05, "alpha": 1.5, **change}
        extent, mask = settings.pop("extent", 64), settings.pop("mask", 0.2)
        model = tdoct.models.hydrogen_1d(4 * extent, extent=extent, mask=mask)
        if absorber := settings.pop("absorber", None):
            grid = tdoct.Grid((-extent, extent, 4 * extent), absorber=absorber)
            H0 = grid.kinetic() + grid.potential(lambda x: -1 / np.sqrt(x**2 + 1))
            model = model._replace(H0=H0, mu=grid.position(), grid=grid)
        result = occupation_problem(model, **settings).optimize(options={"tol": 1e-7})
        bound = sum(abs(ket.overlap(result.final_state)) ** 2 for ket in bound_states(extent))
        print(f"| {name} | {result.J1:.4f} | {lost(result):.2f} | {100 * (1 - bound):.2f} |")


PARTS = [figure_1, figure_2, figures_3_and_4, figures_5_and_6, ionisation]

if __name__ == "__main__":
    names = [part.__name__ for part in PARTS]
    if unknown := set(sys.argv[1:]) - set(names):
        sys.exit(f"Unknown parts {sorted(unknown)}; there are {names}.")
    for part in PARTS:
        if part.__name__ in (sys.argv[1:] or names):
            part()
