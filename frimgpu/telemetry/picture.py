"""Draws the picture of a night."""

from typing import Any

import numpy as np

from frimgpu.analysis.plotting import new_figure

_KINDS = {"turbulence": "C0", "residual": "C1"}
_SHOWN_MODES = {2: ("tip", "-"), 11: ("spherical", ":")}


def night_figure(table: Any, zernikes: Any) -> Any:
    good = table[np.isfinite(table["seeing"])]
    title = f"{len(good)} of {len(table)} rows, from {len(set(table['file']))} files"
    figure = new_figure((11, 7), title)
    (seeing, variances), (strehl, spectra) = figure.subplots(2, 2)
    if len(good):
        _over_the_night(seeing, strehl, good)
        _against_theory(variances, zernikes)
        _spectra(spectra, zernikes)
    return figure


def _over_the_night(seeing: Any, strehl: Any, table: Any) -> None:
    if np.any(table["time"].mask):
        when, label = np.arange(len(table)), "row"
    else:
        # Astropy would look for new leap seconds on the network, if it were to subtract them.
        times = np.array([str(each.isot) for each in table["time"]], "datetime64[ms]")
        when = (times - times.min()) / np.timedelta64(1, "m")
        label = f"minutes after {times.min().astype('datetime64[s]')} UTC"
    seeing.errorbar(when, table["seeing"], table["seeing_error"], fmt="o")
    seeing.set(ylabel="seeing at 500 nm and the zenith (arcsec)", xlabel=label)
    seeing.set_ylim(bottom=0, top=1.2 * table["seeing"].max())
    strehl.plot(when, table["strehl"], "o", color="C2")
    microns = table.meta["science_wavelength"] * 1e6
    strehl.set(ylabel=f"Strehl ratio at {microns:g} µm", xlabel=label, ylim=(0, 1))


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
        if len(rows) and np.isfinite(rows["frequency"][0, 1]):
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
