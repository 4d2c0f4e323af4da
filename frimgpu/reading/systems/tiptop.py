"""TIPTOP's parameter files, as the table of a system file."""

import ast
import configparser
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.checks import magnitude
from frimgpu.common.errors import InputError
from frimgpu.model.priors import r0_of_seeing
from frimgpu.model.tomography.parts import ARCSEC, require_at_most
from frimgpu.reading.systems.foreign import Section, layers_table, note_of, rounded
from frimgpu.reading.units import radians_per_angle

_WINDOW = 3.0  # of the centroid, in widths of the spot
_UNKNOWN_FLUX = 1e4  # photons


def from_ini(text: str) -> dict[str, Any]:
    parser = configparser.ConfigParser(
        interpolation=None, strict=False, inline_comment_prefixes=";#"
    )
    try:
        text = re.sub(r"[^\S\n]+", " ", text)  # the parser's time grows as the square of such a run
        # An indented key would be taken for the rest of the last value.
        parser.read_string("\n".join(s.strip() if "=" in s else s for s in text.split("\n")))
    except configparser.Error as error:
        raise InputError(
            f"it is not a valid .ini file: {' '.join(str(error).split())[:200]}"
        ) from None
    return from_sections({name: dict(parser[name]) for name in parser.sections()}, _literal)


def from_sections(sections: dict[str, Any], decode: Callable[[Any], Any]) -> dict[str, Any]:
    return _Reader(sections, decode).table()


def _literal(text: str) -> Any:
    return ast.literal_eval(" ".join(text.split())) if text.strip() else None


class _Reader:
    """The reader gathers what it has to assume as it goes."""

    def __init__(self, sections: dict[str, Any], decode: Callable[[Any], Any]) -> None:
        self._sections = {str(name).strip().lower(): each for name, each in sections.items()}
        self._decode = decode
        self._assumed: list[str] = []
        self._telescope = self._section("telescope")
        self._air = self._section("atmosphere")
        self._diameter = magnitude("TelescopeDiameter", self._telescope.number("TelescopeDiameter"))
        self._wavelength = self._wavelength_of("sources_HO")
        self._r0_wavelength = magnitude("Wavelength", self._air.number("Wavelength", 500e-9))

    def table(self) -> dict[str, Any]:
        sensor = self._section("sensor_HO")
        kind = str(sensor.value("WfsType") or "Shack-Hartmann")
        if not kind.lower().startswith("shack"):
            raise InputError(
                f"its WfsType is {kind[:40]!r}, and only Shack-Hartmann systems are read"
            )
        control = self._section("RTC", is_needed=False)
        rate = control.number("SensorFrameRate_HO", 0) or None
        science = self._section("sources_science", is_needed=False)
        table = {
            "diameter": self._diameter,
            "obstruction": self._telescope.number("ObscurationRatio", 0),
            "wavelength": self._wavelength,
            "zenith_angle": self._telescope.number("ZenithAngle", 0),
            "rate": rate,
            "polar_targets": rounded(self._directions(science)),
            "mirror_heights": rounded(self._section("DM", is_needed=False).array("DmHeights", 0)),
            "atmosphere": self._strength() | self._layers(),
            "stars": self._high_order(control),
        }
        table |= self._for_the_budget(science, len(table["mirror_heights"]))
        if "sources_lo" in self._sections:
            table["stars"] += self._low_order(control, rate, table["stars"][0]["subapertures"])
        self._assumed.append(
            "the pupil is an annulus, and each lenslet whose centre it holds is valid"
        )
        if "sensor_focus" in self._sections:
            self._assumed.append("the sensors of [sensor_Focus] are not in the input")
        if any("asterism_selection" in name for name in self._sections):
            self._assumed.append(
                "the stars are those of the sources, and not of ASTERISM_SELECTION"
            )
        return {"note": note_of("TIPTOP", self._assumed)} | table

    def _for_the_budget(self, science: Section, mirrors: int) -> dict[str, Any]:
        """Return the mirrors' pitches and the science wavelength, as far as they are stated."""
        found = {}
        pitches = self._section("DM", is_needed=False).array("DmPitchs", 0).ravel()
        if pitches.min() > 0 and len(pitches) in (1, mirrors):
            found["mirror_pitches"] = rounded(np.broadcast_to(pitches, mirrors))
        else:
            self._assumed.append("the mirrors have the first sensor's pitch")
        wavelengths = science.array("Wavelength", 0).ravel()
        if wavelengths[0]:
            found["science_wavelength"] = float(wavelengths[0])
        if len(set(wavelengths)) > 1:
            self._assumed.append("the first science wavelength is used")
        return found

    def _section(self, name: str, is_needed: bool = True) -> Section:
        values = self._sections.get(name.lower(), None if is_needed else {})
        return Section(f"[{name}]", values, self._decode)

    def _wavelength_of(self, name: str) -> float:
        wavelengths = self._section(name).array("Wavelength")
        return magnitude(f"Wavelength in [{name}]", float(wavelengths.flat[0]))

    def _strength(self) -> dict[str, float]:
        if seeing := self._air.number("Seeing", 0):
            return {"seeing": seeing, "r0_wavelength": self._r0_wavelength}
        if r0 := self._air.number("r0_value", 0):
            return {"r0": r0, "r0_wavelength": self._r0_wavelength}
        raise InputError("[atmosphere] needs Seeing or r0_value")

    def _layers(self) -> dict[str, Any]:
        air = self._air
        heights = air.array("Cn2Heights", 0).ravel()
        columns = ("Cn2Weights", 1), ("L0", 25), ("WindSpeed", 10), ("WindDirection", 0)
        for key, default in columns:
            if air.value(key) is None:
                self._assumed.append(f"{key} is {default}")
        return layers_table(heights, *(air.by_layer(key, len(heights), x) for key, x in columns))

    def _directions(self, sources: Section) -> NDArray:
        """Return the radius and the angle of each source, as (count, 2)."""
        radii = sources.array("Zenith", 0)
        angles = sources.array("Azimuth", 0)
        if radii.ndim == angles.ndim == 2:
            self._assumed.append(f"the first asterism of {sources.name} is used")
            radii, angles = radii[0], angles[0]
        if radii.ndim > 1 or angles.shape not in (radii.shape, (1,)):
            raise InputError(f"{sources.name} needs an Azimuth for each Zenith")
        require_at_most(len(radii), "targets")
        return np.c_[radii, np.broadcast_to(angles, radii.shape)]

    def _by_star(self, sensor: Section, key: str, count: int, default: Any) -> NDArray:
        values = sensor.array(key, default)
        values = values[0] if values.ndim == 2 else values
        if len(values) not in (1, count):
            self._assumed.append(f"the first {key} of {sensor.name} holds for all {count} stars")
            values = values[:1]
        return np.broadcast_to(values, count)

    def _high_order(self, control: Section) -> list[dict[str, Any]]:
        height = self._section("sources_HO").number("Height", 0)
        own: dict[str, Any] = {"kind": "natural"}
        if height:
            has_tilt_star = "sources_lo" in self._sections
            own = {"kind": "laser", "height": height, "ignore": ["tilt"] * has_tilt_star}
            if not has_tilt_star:
                self._assumed.append("the lasers measure tilt, as there is no [sources_LO]")
        own["delay"] = max(1.0, control.number("LoopDelaySteps_HO", 1))
        return self._groups(
            "HO", lambda lenslets, noise: own | {"subapertures": lenslets, "noise": noise}
        )

    def _low_order(self, control: Section, rate: float | None, across: int) -> list[dict[str, Any]]:
        """Return the tilt stars' tables.

        Their noise spans one of the first star's `across` subapertures.
        """
        own_rate = control.number("SensorFrameRate_LO", 0)
        exposure = max(1, round(rate / own_rate)) if rate and own_rate else 1
        # TIPTOP counts this delay in its own frames, and the exposure itself is part of it.
        delay = max(1.0, (control.number("LoopDelaySteps_LO", 1) - 1) * exposure + 1)

        def group(lenslets: int, noise: float) -> dict[str, Any]:
            timing = {"exposure": exposure, "delay": delay}
            if lenslets == 1:
                return {"kind": "tilt", "noise": rounded(noise / across, 3)} | timing
            return {"kind": "natural", "subapertures": lenslets, "noise": noise} | timing

        return self._groups("LO", group)

    def _groups(self, order: str, group: Callable[[int, float], dict[str, Any]]) -> list[dict]:
        """Return one [[stars]] table for each run of stars that have the same kind of sensor."""
        sensor = self._section(f"sensor_{order}")
        directions = self._directions(self._section(f"sources_{order}"))
        count = len(directions)
        require_at_most(count, "stars")
        lenslets = self._by_star(sensor, "NumberLenslets", count, 20 if order == "HO" else 1)
        if lenslets.min() < 1 or (lenslets % 1).any():
            raise InputError(f"NumberLenslets in {sensor.name} must be whole numbers")
        noises = self._noise(sensor, order, lenslets)
        groups: list[dict[str, Any]] = []
        last = None
        for across, noise, direction in zip(lenslets, noises, directions, strict=True):
            if (across, noise) != last:
                groups.append(group(int(across), rounded(noise, 3)) | {"polar_directions": []})
            groups[-1]["polar_directions"].append(rounded(direction))
            last = across, noise
        return groups

    def _noise(self, sensor: Section, order: str, lenslets: NDArray) -> NDArray:
        """Return the noise in radians across a lenslet, at the system's wavelength."""
        wavelength = self._wavelength_of(f"sources_{order}")
        variances = self._by_star(sensor, "NoiseVariance", len(lenslets), 0)
        if variances.min() > 0:
            self._assumed.append(f"the noise of {sensor.name} is the root of its NoiseVariance")
            return np.sqrt(variances) * wavelength / self._wavelength

        self._assumed.append(f"the noise of {sensor.name} is that of a centroid of its photons")
        photons = self._by_star(sensor, "NumberPhotons", len(lenslets), _UNKNOWN_FLUX)
        if photons.min() <= 0:
            raise InputError(f"NumberPhotons in {sensor.name} must be positive")
        pitch = self._diameter / lenslets
        pixel = sensor.number("PixelScale", 0) * 1e-3 * ARCSEC
        widths = [wavelength / pitch, pixel, sensor.array("SpotFWHM", 0).max() * 1e-3 * ARCSEC]
        if order == "HO":  # a low-order sensor's spots are sharpened by the loop
            strength = self._strength()
            r0 = strength.get("r0") or r0_of_seeing(strength["seeing"], self._r0_wavelength)
            widths.append(
                wavelength / (magnitude("r0", r0) * (wavelength / self._r0_wavelength) ** 1.2)
            )
        spot = np.sqrt(sum(np.square(width) for width in widths))
        of_photons = sensor.number("ExcessNoiseFactor", 1) * spot**2 / (8 * math.log(2) * photons)
        window = np.minimum(_WINDOW * spot, pixel * sensor.number("FieldOfView", 1e9))
        of_reading = (sensor.number("SigmaRON", 0) / photons * window**2 / (pixel or 1)) ** 2 / 12
        return (
            np.sqrt(abs(of_photons) + of_reading) * radians_per_angle(1.0, self._wavelength) * pitch
        )
