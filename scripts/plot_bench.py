"""Plot time against size from `frimgpu bench --json`.

python scripts/plot_bench.py REPORT.json PICTURE.png
"""

import json
import sys
from pathlib import Path

from matplotlib.figure import Figure

report = json.loads(Path(sys.argv[1]).read_text())
largest = max(row["batch"] for row in report["results"])
rows = [row for row in report["results"] if row["batch"] == largest]
sizes = sorted({row["size"] for row in rows})
panels = {
    f"ms a frame, in batches of {largest}": lambda row: 1e3 / row["frames_per_second"],
    "ms for one frame": lambda row: row["latency_median_ms"],
    "set-up (s)": lambda row: row["setup_seconds"],
}

figure = Figure(figsize=(12, 4), layout="constrained")
for axes, (title, value) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    for method in dict.fromkeys(row["method"] for row in rows):
        points = {row["size"]: value(row) for row in rows if row["method"] == method}
        style = "o-" if method.startswith(("numba", "cupy")) else "s--"
        axes.loglog(list(points), list(points.values()), style, label=method, ms=4)
    axes.set(title=title, xlabel="subapertures across")
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
figure.savefig(sys.argv[2], dpi=90)
