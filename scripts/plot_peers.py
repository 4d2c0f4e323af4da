"""Plot speed and error beside the peers at one size, from `frimgpu bench --peers --json`.

python scripts/plot_peers.py REPORT.json SIZE PICTURE.png
"""

import json
import sys
from pathlib import Path

from matplotlib.figure import Figure

NAMES = {"numba": "frimgpu", "dense BLAS": "dense matrix", "scipy splu": "SciPy splu"}
NAMES["numpy"] = "frimgpu on NumPy"

report = json.loads(Path(sys.argv[1]).read_text())
size = int(sys.argv[2])
rows = [row for row in report["results"] if row["size"] == size]
rows.sort(key=lambda row: row["frames_per_second"])
names = [NAMES.get(row["method"], row["method"]) for row in rows]
colours = ["tab:blue" if name == "frimgpu" else "0.7" for name in names]
panels = (
    ("frames_per_second", "Frames a second (more is better)", "{:,.0f}"),
    ("error_ratio", "Error variance over the exact solution's (1 is best)", "{:.3g}"),
)

figure = Figure(figsize=(9, 2.1), layout="constrained")
for axes, (key, title, style) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
    axes.bar_label(
        axes.barh(names, [row[key] for row in rows], color=colours), fmt=style, padding=3
    )
    axes.set_title(title, fontsize=10, loc="left")
    axes.set_xticks([])
    axes.margins(x=0.12)
    axes.spines[["top", "right", "bottom"]].set_visible(False)
figure.suptitle(f"{size} × {size} subapertures, in a batch on one CPU core", fontsize=11)
figure.savefig(sys.argv[3], dpi=100)
