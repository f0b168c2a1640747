"""Redraw the README's gallery from the tutorials' own results."""

from pathlib import Path

import jupytext
import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[2]


def inversion_map(names, ax):
    offsets, scales = names["wide"]
    image = ax.pcolormesh(offsets / 1e3, scales, 1 - names["inversion"], norm="log", vmin=1e-4)
    ax.set(xlabel="offset / kHz", ylabel="share of the amplitude")
    ax.figure.colorbar(image, label="1 - inversion")


PICTURES = {
    "01": lambda names, ax: names["result"].plot_occupations(ax),
    "10": lambda names, ax: names["quiet"].plot_filter_function(ax),
    "11": lambda names, ax: names["result"].plot_emission(axes=ax),
    "15": lambda names, ax: names["result"].plot_controls(ax),
    "16": inversion_map,
    "17": lambda names, ax: names["result"].plot_density(ax),
}

plt.switch_backend("Agg")
for number, draw in PICTURES.items():
    names = {}
    for cell in jupytext.read(next(ROOT.glob(f"tutorials/{number}-*.md"))).cells:
        if cell.cell_type == "code":
            exec(cell.source, names)
    plt.close("all")
    figure, ax = plt.subplots(figsize=(3.7, 2.7), layout="constrained")
    draw(names, ax)
    figure.savefig(ROOT / "docs" / "images" / f"gallery-{number}.png", dpi=120)
