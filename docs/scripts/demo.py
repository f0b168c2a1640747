"""Optimise the paper's two V-shaped cases, and save their pictures in figures/."""

import time
from pathlib import Path

import matplotlib
import numpy as np

import qutip_tdoct as tdoct

matplotlib.use("Agg")
FOLDER = Path("figures")


def show(name, H0, mu, steps, alpha, paper):
    start = time.perf_counter()
    tlist = np.linspace(0, 400, steps + 1)
    p0 = np.abs(1 - tlist / 200)
    target = tdoct.occupations(H0, {0: p0, 1: 1 - p0}, tlist)
    psi0 = target(0)
    result = tdoct.optimize_td_target(H0, psi0, tlist, target, -mu, alpha=alpha, guess=1e-4)
    seconds = time.perf_counter() - start
    picture = FOLDER / f"{name}.png"
    result.plot()[0].savefig(picture)
    backend = result.stats["backend"]
    print(f"{name:10} {result.J1:.5f}  {paper:<8} {seconds:7.1f}  {backend:8} {picture}")


FOLDER.mkdir(exist_ok=True)
print("The first run compiles the inner loops, which is part of the times.\n")
print(f"{'system':10} {'J1':8} {'paper':8} {'seconds':8} {'backend':8} picture")
show("two-level", *tdoct.models.two_level(), steps=40000, alpha=0.05, paper=0.9995)
show("hydrogen", *tdoct.models.hydrogen_1d()[:2], steps=20000, alpha=1.5, paper=0.97)
