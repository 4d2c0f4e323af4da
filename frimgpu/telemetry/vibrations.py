"""Finds vibration lines in the temporal spectrum of a star's tilt."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import signal, stats

from frimgpu.model.outliers import FALSE_ALARM

MOST_LINES = 4
_SEGMENTS = 64, 1024  # the fewest and the most readings in each of Welch's transforms
_WIDTH = 2  # bins on each side, over which the window spreads a line
_BACKGROUND = 5, 12  # the fewest and the most bins on each side that give the level under a line
_RIPPLE = 3.0  # a frozen layer's spectrum has lobes this far above that level


class VibrationLines(NamedTuple):
    """The strongest lines first. A line that is not there has no frequency and an RMS of zero."""

    frequencies: NDArray  # (MOST_LINES,), in Hz
    amplitudes: NDArray  # the RMS of x and y together, in the tilt's unit

    @classmethod
    def unknown(cls) -> "VibrationLines":
        return cls(np.full(MOST_LINES, np.nan), np.full(MOST_LINES, np.nan))


def lines_in(tilts: NDArray, rate: float) -> VibrationLines:
    """Find the lines in a series of x and y tilts (readings, 2), in which NaN is a gap."""
    readings = np.arange(len(tilts))
    is_known = np.isfinite(tilts).all(axis=1)
    length = min(_SEGMENTS[1], len(tilts) // 4)
    if length < _SEGMENTS[0] or is_known.mean() < 0.5:
        return VibrationLines.unknown()
    bridged = [np.interp(readings, readings[is_known], each[is_known]) for each in tilts.T]
    frequencies, spectra = signal.welch(np.array(bridged), rate, nperseg=length, detrend="linear")
    spectrum = spectra.sum(axis=0)
    # One axis may hold all the power, so only one axis's degrees of freedom are counted on.
    scatter = stats.chi2(3 * len(tilts) / length)
    threshold = _RIPPLE * scatter.isf(FALSE_ALARM / len(spectrum)) / scatter.median()

    found = []
    for peak in signal.find_peaks(spectrum, distance=2 * _WIDTH)[0]:
        reach = min(peak - 1, _BACKGROUND[1])
        level = np.median(spectrum[peak - reach : peak + reach + 1])
        if reach >= _BACKGROUND[0] and spectrum[peak] > threshold * level:
            own = slice(peak - _WIDTH, peak + _WIDTH + 1)
            excess = (spectrum[own] - level).clip(0)
            rms = np.sqrt(excess.sum() * frequencies[1])
            found.append((rms, np.average(frequencies[own], weights=excess)))
    found = [*sorted(found, reverse=True), *[(0.0, np.nan)] * MOST_LINES]
    amplitudes, centres = np.transpose(found[:MOST_LINES])
    return VibrationLines(centres, amplitudes)
