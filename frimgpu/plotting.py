"""A picture of one frame: its slopes, its wavefront, and what the wavefront leaves unexplained."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numpy.operators import fried
from frimgpu.errors import InputError, optional_module
from frimgpu.model.sensor import corners_of
from frimgpu.writing.atomic import replacing

_SUFFIXES = (".png", ".pdf", ".svg")


def check_can_plot(path: Path) -> Any:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: a plot's name must end in {', '.join(_SUFFIXES)}")
    return optional_module("matplotlib.figure", "plot", "--plot")


def plot_frame(path: Path, slopes: NDArray, phase: NDArray, mask: NDArray, title: str) -> None:
    """`slopes` is (2, ny, nx) with NaN outside the mask, and `phase` its wavefront (radians)."""
    figure = check_can_plot(path).Figure(figsize=(13, 3.3), layout="constrained")
    panels = {
        "x slopes": slopes[0],
        "y slopes": slopes[1],
        "wavefront": np.where(corners_of(mask), phase, np.nan),
        "residual slopes (length)": np.hypot(*(slopes - fried(phase))),
    }
    for axes, (name, image) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        limit = np.max(np.nan_to_num(abs(image))) or 1.0
        signed = "residual" not in name
        colours = {"cmap": "RdBu_r", "vmin": -limit} if signed else {"cmap": "magma", "vmin": 0}
        figure.colorbar(
            axes.imshow(image, origin="lower", vmax=limit, **colours), label="rad", shrink=0.85
        )
        axes.set(title=name, xlabel="x", facecolor="0.9")
    figure.axes[0].set_ylabel("y")
    figure.suptitle(title, parse_math=False)
    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=90)
