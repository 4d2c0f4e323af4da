"""Draws pictures of one frame."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.extras import optional_module
from frimgpu.model.sensors.shack_hartmann import corners_of
from frimgpu.model.tomography.beams import Beam
from frimgpu.model.tomography.lenslets import Lenslets
from frimgpu.model.tomography.parts import TiltStar
from frimgpu.operators.fried import fried

_COLUMNS = 4
_MOST_PANELS = 64


def new_figure(size: tuple[float, float], title: str) -> Any:
    """Make a Matplotlib figure of `size` inches, with a title in plain text."""
    figure = optional_module("matplotlib.figure", "plot", "a plot").Figure(
        figsize=size, layout="constrained"
    )
    # A file's name need not be valid UTF-8, and no font has a glyph for what stands in then.
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    return figure


def frame_figure(slopes: NDArray, phase: NDArray, mask: NDArray, title: str) -> Any:
    """Draw `slopes` (2, ny, nx), which are NaN outside the mask, and their `phase` in radians."""
    figure = new_figure((13, 3.3), title)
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
    return figure


def fit_figure(data: NDArray, model: NDArray, phase: NDArray, title: str) -> Any:
    """Draw any sensor's packed `data` against the `model`'s, and the phase."""
    figure = new_figure((8.4, 3.6), title)
    left, right = figure.subplots(1, 2)
    limit = np.max(np.nan_to_num(abs(phase))) or 1.0
    shown = left.imshow(phase, "RdBu_r", vmin=-limit, vmax=limit, origin="lower")
    figure.colorbar(shown, label="rad", shrink=0.85)
    left.set(title="wavefront", xlabel="x", ylabel="y", facecolor="0.9")
    right.plot(model, data, ".", markersize=2)
    right.set(title="fit", xlabel="of the wavefront", ylabel="measured")
    return figure


def system_figure(tomograph: Any, layers: list[NDArray], phase: NDArray, title: str) -> Any:
    """Draw the stars on the sky, one frame's `layers`, and its `phase` toward each target."""
    panels = []
    for grid, layer in zip(tomograph.layers, layers, strict=True):
        image = np.where(grid.footprint, layer - layer[grid.footprint].mean(), np.nan)
        extent = (grid.x[0], grid.x[-1], grid.y[0], grid.y[-1])
        panels.append((f"layer at {grid.distance / 1e3:.3g} km", image, extent))
    top, right = np.array(tomograph.stars[0].mask.shape) * tomograph.stars[0].pitch / 2
    for (x, y), toward in zip(tomograph.targets, phase, strict=True):
        image = np.where(tomograph.support, toward, np.nan)
        panels.append((f"target ({x:.3g}, {y:.3g}) arcsec", image, (-right, right, -top, top)))
    panels = panels[: _MOST_PANELS - 1]

    rows = len(panels) // _COLUMNS + 1
    figure = new_figure((3.3 * _COLUMNS, 2.9 * rows + 0.4), title)
    _draw_sky(figure.add_subplot(rows, _COLUMNS, 1), tomograph)
    for number, (name, image, extent) in enumerate(panels, 2):
        axes = figure.add_subplot(rows, _COLUMNS, number)
        limit = np.nanmax(abs(image)) or 1.0
        shown = axes.imshow(image, "RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=extent)
        figure.colorbar(shown, label="rad", shrink=0.85)
        axes.set(title=name, xlabel="x (m)", facecolor="0.9")
    return figure


def footprints_figure(system: Any) -> Any:
    """Draw the stars on the sky, and the footprint of each sensor at the ground and aloft."""
    from matplotlib.collections import LineCollection

    air = system.atmosphere
    aloft = [height for height in system.mirror_heights if height > 0]
    distances = sorted({0.0, *aloft[: _COLUMNS - 1], max(0.0, air.heights.max() * air.airmass)})
    figure = new_figure((4.2 * (len(distances) + 1), 4.4), system.name)
    sky, *panels = figure.subplots(1, len(distances) + 1)
    _draw_sky(sky, system)
    for axes, distance in zip(panels, distances, strict=True):
        for n, star in enumerate(system.stars):
            beam = Beam.of(star, star.pitch, air.airmass)
            if beam.reaches(distance):
                y, x = beam.carried(Lenslets(star, None).corners(1), distance)
                style = "dotted" if isinstance(star, TiltStar) else "solid"
                edges = _outline(star.grid.mask, np.stack([x, y], axis=-1))
                outline = LineCollection(edges, colors=f"C{n % 10}", linestyles=style)
                axes.add_collection(outline).set_label(f"star {n}")
        axes.set(title=f"footprints at {distance / 1e3:.3g} km", xlabel="x (m)", ylabel="y (m)")
        axes.set_aspect("equal", "datalim")
        axes.autoscale()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right", fontsize="x-small")
    return figure


def field_figure(system: Any, along: NDArray, maps: dict[str, NDArray]) -> Any:
    """Draw each of the named maps over the field, whose x and y are `along` in arcseconds."""
    figure = new_figure((5.2 * len(maps), 4.4), system.name)
    for axes, (name, values) in zip(figure.subplots(1, len(maps)), maps.items(), strict=True):
        figure.colorbar(axes.contourf(along, along, values, 12, cmap="cividis"), label=name)
        _draw_sky(axes, system)
        axes.set(title=name, adjustable="box")
    return figure


def _outline(mask: NDArray, corners: NDArray) -> list[NDArray]:
    """Return the two ends of each edge between a cell of the mask and one outside it."""
    edges: list[NDArray] = []
    for cells, points in ((mask, corners), (mask.T, corners.swapaxes(0, 1))):
        rows, columns = np.nonzero(np.diff(cells, axis=0, prepend=False, append=False))
        edges += list(np.stack([points[rows, columns], points[rows, columns + 1]], axis=1))
    return edges


def _draw_sky(axes: Any, tomograph: Any) -> None:
    groups: dict[tuple[str, str], list] = {("target", "+"): list(tomograph.targets)}
    for star in tomograph.stars:
        kind = ("laser", "o") if np.isfinite(star.height) else ("natural", "*")
        groups.setdefault(("tilt", "^") if isinstance(star, TiltStar) else kind, []).append(
            star.direction
        )
    for (label, marker), directions in reversed(groups.items()):
        axes.scatter(*np.transpose(directions), marker=marker, label=label)
    for n, star in enumerate(tomograph.stars):
        axes.annotate(str(n), star.direction, (4, 4), textcoords="offset points", fontsize="small")
    axes.set(title="stars and targets", xlabel="x (arcsec)", ylabel="y (arcsec)")
    axes.set_aspect("equal", "datalim")
    axes.legend(fontsize="x-small")
