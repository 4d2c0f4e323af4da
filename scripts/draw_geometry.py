"""Draw docs/figures/geometry.png: the Fried sensor, and one level of the fractal."""

import sys

import numpy as np
from matplotlib.figure import Figure

from frimgpu.model.sensors.shack_hartmann import annulus, corners_of

figure = Figure(figsize=(10, 4.6), layout="constrained")
sensor, level = figure.subplots(1, 2)

mask = annulus(6, 0.3)
sensor.pcolormesh(mask, cmap="Blues", vmin=0, vmax=4, edgecolors="0.7", linewidth=0.5)
y, x = np.nonzero(corners_of(mask))
sensor.plot(x, y, "ko", ms=5)
for number, (y, x) in enumerate(np.argwhere(mask)):
    sensor.text(x + 0.5, y + 0.5, number, ha="center", va="center", color="C0")
sensor.set(
    title="valid subapertures in packed order; dots: the support", xlabel="x", ylabel="y", aspect=1
)

for y, x in np.ndindex(5, 5):
    level.plot(x, y, "o", ms=9, color="k" if y % 2 == x % 2 == 0 else "0.8")
straight = [(0, 1), (0, -1), (1, 0), (-1, 0)]
diagonal = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
for name, (x, y), offsets, colour in (
    ("square", (1, 3), diagonal, "C0"),
    ("diamond", (3, 2), straight, "C1"),
    ("triangle", (1, 0), [(1, 0), (-1, 0), (0, 1)], "C2"),
):
    level.plot(x, y, "o", ms=11, color=colour, label=name)
    for dx, dy in offsets:
        arrow = {"arrowstyle": "->", "color": colour, "shrinkA": 7, "shrinkB": 8, "lw": 1.5}
        level.annotate("", (x, y), (x + dx, y + dy), arrowprops=arrow)
level.set(title="one level of K; black: the coarser grid", aspect=1, xticks=[], yticks=[])
level.legend(loc="center left", bbox_to_anchor=(1, 0.5))
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "geometry.png", dpi=80)
