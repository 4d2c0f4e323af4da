"""Draws the picture of a night."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis.plotting import new_figure

_LARGEST_DOT = 250  # square points
_KINDS = {"turbulence": "C0", "residual": "C1"}
_SHOWN_MODES = {2: ("tip", "-"), 11: ("spherical", ":")}


def night_figure(table: Any, zernikes: Any) -> Any:
    good = table[np.isfinite(table["seeing"])]
    title = f"{len(good)} of {len(table)} rows, from {len(set(table['file']))} files"
    has_stars = "system" in table.meta
    figure = new_figure((11, 10 if has_stars else 7), title)
    (seeing, variances), (second, spectra), *more = figure.subplots(2 + has_stars, 2)
    if not len(good):
        return figure
    when, label = _times(good)
    seeing.errorbar(when, good["seeing"], good["seeing_error"], fmt="o")
    seeing.set(ylabel="seeing at 500 nm and the zenith (arcsec)", xlabel=label)
    seeing.set_ylim(bottom=0, top=1.2 * good["seeing"].max())
    _against_theory(variances, zernikes)
    _spectra(spectra, zernikes)
    for axes in (second, *(more[0] if has_stars else ())):
        axes.sharex(seeing)
        axes.set_xlabel(label)
    if has_stars:
        _profiles(second, when, good)
        _angle_and_time(more[0][0], when, good)
        _vibrations(more[0][1], when, good)
    else:
        second.plot(when, good["strehl"], "o", color="C2")
        microns = table.meta["science_wavelength"] * 1e6
        second.set(ylabel=f"Strehl ratio at {microns:g} µm", ylim=(0, 1))
    return figure


def _times(table: Any) -> tuple[NDArray, str]:
    """Return each row's place along the time axis, and that axis's label."""
    if np.any(table["time"].mask):
        return np.arange(len(table)), "row"
    # Astropy would look for new leap seconds on the network, if it were to subtract them.
    times = np.array([str(each.isot) for each in table["time"]], "datetime64[ms]")
    minutes = (times - times.min()) / np.timedelta64(1, "m")
    return minutes, f"minutes after {times.min().astype('datetime64[s]')} UTC"


def _dots(axes: Any, when: NDArray, places: Any, sizes: NDArray, colour: str) -> None:
    """Draw each row's (rows, count) places against time. The dots' areas go with the sizes."""
    is_known = np.isfinite(places) & np.isfinite(sizes)
    rows = np.nonzero(is_known)[0]
    areas = _LARGEST_DOT * sizes[is_known] / sizes[is_known].max(initial=1e-30)
    axes.margins(y=0.12)
    axes.scatter(when[rows], np.asarray(places)[is_known], areas, colour, alpha=0.7, linewidths=0)


def _profiles(axes: Any, when: NDArray, table: Any) -> None:
    strengths = np.asarray(table["layer_fractions"]) * np.asarray(table["r0"])[:, None] ** (-5 / 3)
    _dots(axes, when, table["layer_heights"] / 1e3, strengths, "C0")
    axes.set_ylabel("height (km); the area goes with Cn² dh")


def _angle_and_time(axes: Any, when: NDArray, table: Any) -> None:
    axes.plot(when, table["isoplanatic_angle"], "o", color="C2", label="isoplanatic angle (arcsec)")
    axes.plot(when, table["coherence_time"], "s", color="C4", label="coherence time (ms)")
    axes.set(ylabel="at 500 nm and the zenith", ylim=(0, None))
    axes.legend(fontsize="small")


def _vibrations(axes: Any, when: NDArray, table: Any) -> None:
    amplitudes = np.asarray(table["vibration_rms"])
    _dots(axes, when, table["vibration_frequencies"], amplitudes, "C3")
    strongest = np.nan_to_num(amplitudes).max()
    found = f"the strongest has {strongest:.2g} mas RMS" if strongest else "none was found"
    axes.set(ylabel="vibration lines of the tilt (Hz)", title=found, ylim=(0, None))


def _against_theory(axes: Any, zernikes: Any) -> None:
    modes = np.unique(zernikes["noll"])

    def mean(name: str) -> list[float]:
        return [zernikes[f"{name}_variance"][zernikes["noll"] == noll].mean() for noll in modes]

    axes.step(modes, mean("theory"), "k", where="mid", label="theory", linewidth=1)
    for kind, colour in _KINDS.items():
        axes.plot(modes, mean(kind), ".", color=colour, label=kind)
    axes.set(yscale="log", xlabel="Zernike mode (Noll)", ylabel="mean variance (nm²)")
    axes.legend()


def _spectra(axes: Any, zernikes: Any) -> None:
    """Plot the mean spectra of the rows that have the commonest frequencies."""
    steps = np.asarray(zernikes["frequency"][:, 1])
    values, counts = np.unique(steps, return_counts=True)
    alike = zernikes[np.isclose(steps, values[counts.argmax()], equal_nan=True)]
    for noll, (name, style) in _SHOWN_MODES.items():
        rows = alike[alike["noll"] == noll]
        if len(rows) and np.isfinite(rows["turbulence_spectrum"][0, 1]):
            for kind, colour in _KINDS.items():
                spectrum = rows[f"{kind}_spectrum"].mean(axis=0)[1:]
                axes.loglog(
                    rows["frequency"][0, 1:], spectrum, style, color=colour, label=f"{name}, {kind}"
                )
            floor = rows["noise_floor"].mean()
            axes.axhline(floor, color="0.5", linestyle=style, label=f"{name}, noise floor")
    axes.set(xlabel="frequency (Hz)", ylabel="mean spectrum (nm²/Hz)")
    if axes.lines:
        axes.legend(fontsize="small")
