"""Analyses one window of several stars' recording: the profile, the winds and the vibrations."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.messages import Finding, note
from frimgpu.model.outliers import screened
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.model.tomography.parts import Atmosphere, GuideStar, TiltStar
from frimgpu.reading.slopes.source import SlopeSource
from frimgpu.telemetry.vibrations import VibrationLines, lines_in
from frimgpu.telemetry.window import mean_slopes
from frimgpu.tomography.profile.estimation import CHUNK, TooLittleToTell, measure_atmosphere
from frimgpu.tomography.profile.spectra import comparable_stars
from frimgpu.tomography.system import System

_BLOCK_POINTS = 1 << 20


class StarsWindow(NamedTuple):
    """What several stars show. The `atmosphere` is None if they cannot tell it."""

    atmosphere: Atmosphere | None  # with r0 at the system's wavelength
    lines: VibrationLines  # of the tilt, in radians on the sky
    findings: list[Finding]


class StarsAnalysis:
    """Analyses the windows of a system's `files`, of which each star has one.

    The system's atmosphere gives only the outer scale and the zenith angle.
    """

    def __init__(self, files: list[SlopeSource], system: System, rate: float, backend: str) -> None:
        self._files = files
        self._system = system
        self._rate = rate
        self._backend = backend
        self._stars = [
            star if isinstance(star, TiltStar) else replace(star, mask=file.mask)
            for star, file in zip(system.stars, files, strict=True)
        ]
        self._exposures = np.broadcast_to(system.exposure, len(files)).tolist()

    def of(self, frames: range) -> StarsWindow:
        """Analyse a window, a few frames at a time."""
        lines, findings = self._vibrations(frames)
        try:
            air = measure_atmosphere(
                self._chunks(frames),
                self._stars,
                self._system.atmosphere,
                self._rate,
                self._backend,
            )
        except TooLittleToTell as error:
            return StarsWindow(None, lines, [*findings, note(f"no profile: {error}")])
        if np.isnan(air.coherence_time):
            findings.append(note("no coherence time: it is too short, or nothing is seen to move"))
        return StarsWindow(air, lines, findings)

    def _chunks(self, frames: range) -> Iterator[list[NDArray]]:
        files = [self._files[n] for n in comparable_stars(self._stars)]
        for part in _parts(frames, CHUNK):
            chunk = (file.read(part, np.float32) for file in files)
            yield [own.reshape(len(own), 2, -1) for own in chunk]

    def _vibrations(self, frames: range) -> tuple[VibrationLines, list[Finding]]:
        """Find the lines of the fastest star that measures tilt, or else of the first laser."""
        stars = self._stars
        number = min(
            range(len(stars)), key=lambda n: ("tilt" in stars[n].ignore, self._exposures[n])
        )
        star, exposure = stars[number], self._exposures[number]
        tilts = np.vstack(list(_tilts(self._files[number], star, frames)))[::exposure]
        to_angle = self._system.wavelength / (math.tau * star.pitch * star.gain)
        lines = lines_in(to_angle * tilts, self._rate / exposure)
        if np.isnan(lines.amplitudes).all():
            return lines, [note("too short for vibration lines")]
        if "tilt" in star.ignore:
            return lines, [note("the vibration lines are a laser's, with those of its launcher")]
        return lines, []


def _parts(frames: range, size: int) -> Iterator[slice]:
    return (slice(first, min(first + size, frames.stop)) for first in frames[::size])


def _tilts(file: SlopeSource, star: GuideStar, frames: range) -> Iterator[NDArray]:
    """Yield blocks of a star's open-loop tilt (frames, 2), without any wild slopes."""
    sensor = ShackHartmann.from_mask(file.mask)
    for part in _parts(frames, max(CHUNK, _BLOCK_POINTS // file.points)):
        slopes = file.read(part, float)
        if not isinstance(star, TiltStar):
            slopes = sensor.pack(screened(sensor.unpack(slopes, np.nan)).maps)
        yield mean_slopes(slopes)
