"""The plan of a run with any linear sensor, whose estimates and checks know nothing of a curl."""

import logging
import math
import os
import warnings
from abc import abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis import plotting
from frimgpu.analysis.evidence import likeliest
from frimgpu.analysis.screening import ENORMOUS, sample_step
from frimgpu.common.checks import magnitude
from frimgpu.common.errors import DataWarning, InputError
from frimgpu.common.once import computed_once
from frimgpu.model.priors import turbulence
from frimgpu.model.sensors.base import Sensor
from frimgpu.reading.options import SlopeOptions, require_own_commands
from frimgpu.reconstructor import Reconstructor
from frimgpu.reconstructor.setup import setup_of
from frimgpu.runs import plausibility
from frimgpu.runs.frames import FrameSequence
from frimgpu.runs.one_sensor import OneSensorPlan
from frimgpu.runs.plan import RunPlan
from frimgpu.simulation import simulate

logger = logging.getLogger("frimgpu")
_SAMPLE_FRAMES = 16
_TRIAL_NOISE = 0.1  # of the slopes that the prior gives, where two readings are compared
_FAR_BETTER = 2.0
_HIGH_CHI2 = 5.0
_MOST_UNEXPLAINED = 0.3  # of the data's variance
# To the x and y slopes, from those that were read.
_OTHER_READINGS = {
    "--flip-x or --flip-y": [[-1, 0], [0, 1]],
    "--swap-xy": [[0, 1], [1, 0]],
    "--swap-xy and a flip": [[0, -1], [1, 0]],
}


class AnySensorPlan(RunPlan):
    """One noise and one r0 serve all inputs. `flag` names the kind of sensor in errors."""

    reconstructor_type = Reconstructor
    setup_options = OneSensorPlan.setup_options
    model_options: ClassVar[tuple[str, ...]] = ("noise", "r0", "outer_scale")
    flag: ClassVar[str]
    refused: ClassVar[tuple[str, ...]] = ()  # of the options for reading
    has_pairs: ClassVar[bool] = True

    def __init__(self, paths: list[Path], options: dict[str, Any]) -> None:
        for name in ("low_orders", "reject", *self.refused):
            if options.get(name) is not None and options[name] is not False:
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} does not go with {self.flag}; leave it out")
        self.described: dict[str, Any] = {}  # for the record
        super().__init__(paths, {k: v for k, v in options.items() if k != "low_orders"})

    @abstractmethod
    def open_sensor(
        self, paths: list[Path], reading: SlopeOptions
    ) -> tuple[FrameSequence, Sensor]: ...

    def least_noise(self, finest_deviation: float) -> float:
        """What an estimate is raised to, for the error of the sensor's model."""
        return 0.0

    def open_sensors(self, paths: list[Path]) -> list[FrameSequence]:
        for name in AnySensorPlan.model_options:
            if self.options[name] is not None:
                magnitude(name, self.options[name], allow_infinite=name == "outer_scale")
        reading = SlopeOptions(**self.reading)
        if len(paths) > 1 and reading.y_slopes is not None:
            raise InputError("--y-slopes goes with one input file")
        require_own_commands(len(paths), reading)
        self._frames, self.sensor = self.open_sensor(paths, reading)
        named = (self.options[name] for name in self.model_options)
        self.other_inputs = [Path(each) for each in named if _is_file(each)]
        return [self._frames]

    def grid(self) -> tuple[NDArray, NDArray]:
        return self.sensor.mask, self.sensor.support

    def model(self) -> tuple[dict[str, Any], dict[str, Any]]:
        noise, r0 = self._noise_and_r0
        pitch = self.presentation.pitch
        is_residual = self._frames.files[0].is_residual
        recorded = self.described | {
            "pitch": pitch,
            "length_unit": "m" if self._frames.files[0].pitch else "subaperture",
            "noise": noise,
            "r0": None if is_residual else r0,
            "r0_estimated": self.options["r0"] is None,
            "outer_scale": self._outer_scale,
            "noise_estimated": self.options["noise"] is None,
            **{name: self.options[name] for name in ("space", "root", "path")},
        }
        prior = turbulence(r0, self._outer_scale)
        return {"mask": self.sensor, "prior": prior, "noise": noise, "pitch": pitch}, recorded

    def warn_about(self, statistics: NDArray) -> None:
        none = np.zeros(0, int)
        count = self.sensor.count
        plausibility.check_frames(statistics, none, self.chosen, count, may_reject=False)
        expected = count // 2 if self.has_pairs else count
        has_zernikes = bool(self.presentation.zernikes)
        plausibility.check_coverage(statistics["valid"], expected, self.chosen, has_zernikes)
        chi2 = plausibility.fitted_chi2(statistics, none)
        if chi2 is None or self._warn_of_another_reading():
            return
        noise, _ = self._noise_and_r0
        data = self.sensor.pack(_sample(self.sensor, self._frames))
        if chi2 > _HIGH_CHI2:
            plausibility.warn(
                f"chi2 is {chi2:.2g} a measurement, where up to 1 is right: --noise is far too "
                "small, or the sensor is not as described"
            )
        elif self.options["noise"] is None and noise**2 > _MOST_UNEXPLAINED * np.nanmean(data**2):
            plausibility.warn(
                "much of the data is taken as noise, since no wavefront explains it; check their "
                f"order against {self.flag}, or give --noise if the star is that faint"
            )

    def figure(self, phase: NDArray, frame: int) -> Any:
        title = f"{self._frames.files[0].path.name}, frame {self.chosen[frame]}"
        (data,) = self._frames.read(slice(frame, frame + 1), float)
        (model,) = self.sensor.pack(self.sensor.forward(phase[None]))
        return plotting.fit_figure(data, model, np.where(self.sensor.support, phase, np.nan), title)

    def misfit_with(self, sensor: Sensor, frames: FrameSequence, mixing: Any = None) -> float:
        """The median χ² of a sample, under a model that only serves to compare two readings."""
        data = _sample(sensor, frames)
        if mixing is not None:
            data = (mixing @ data.reshape(len(data), 2, -1)).reshape(data.shape)
        signal = simulate(sensor, turbulence(1.0, None), frames=4).slopes
        noise = _TRIAL_NOISE * float(np.sqrt(np.mean(sensor.pack(signal) ** 2)))
        chi2 = _solver(sensor, turbulence(1.0, None), noise, 1.0)(data).chi2
        return float(np.median(chi2)) if len(chi2) else 0.0

    def _warn_of_another_reading(self) -> bool:
        if not self.has_pairs:
            return False
        own = self.misfit_with(self.sensor, self._frames)
        others = {
            flags: self.misfit_with(self.sensor, self._frames, np.array(mixing))
            for flags, mixing in _OTHER_READINGS.items()
        }
        best = min(others, key=lambda flags: others[flags])
        if is_better := own > _FAR_BETTER * others[best]:
            plausibility.warn(f"the slopes fit a wavefront far better with a change of {best}")
        return is_better

    @property
    def _outer_scale(self) -> float | None:
        given = self.options["outer_scale"]
        return None if given in (None, math.inf) else float(given)

    @computed_once
    def _noise_and_r0(self) -> tuple[float, float]:
        noise, r0 = self.options["noise"], self.options["r0"]
        if noise is not None and r0 is not None:
            return float(noise), float(r0)
        sensor = self.sensor
        pitch = self.presentation.pitch
        prior = turbulence(pitch, self._outer_scale)
        screens = simulate(sensor, prior, 0, pitch, frames=_SAMPLE_FRAMES, dtype=float).phase

        def solver_for(noise: float) -> Callable[[NDArray], NDArray]:
            solve = _solver(sensor, prior, noise, pitch)
            return lambda data: solve(data).phase

        data = _sample(sensor, self._frames)
        given = r0 and (pitch / r0) ** (5 / 6)
        found, strength = likeliest(sensor, data, screens, solver_for, noise, given)
        if noise is None:
            deviation = setup_of(Reconstructor(sensor, prior, 1.0, pitch)).problem.finest_deviation
            noise = float(f"{max(found, self.least_noise(strength * deviation)):.3g}")
        r0 = r0 or float(f"{pitch * strength**-1.2:.3g}")
        words = {"noise": f"noise {noise:g}", "r0": f"r0 {r0:g} (pitch {pitch:g})"}
        logger.info("estimated %s", " and ".join(words[k] for k in words if not self.options[k]))
        return float(noise), float(r0)


def _sample(sensor: Sensor, frames: FrameSequence) -> NDArray:
    """(frames, *data_shape), with NaN for what is unusable, and without blank frames."""
    step = sample_step(len(frames), frames.files[0].mask.size, _SAMPLE_FRAMES)
    packed = frames.read(slice(None, None, step), float)
    packed[~(abs(packed) < ENORMOUS**0.5)] = np.nan
    packed = packed[np.nan_to_num(packed).any(axis=1)]
    data = np.zeros((len(packed), *sensor.data_shape))
    data[:, sensor.measured] = packed
    return data


def _solver(sensor: Sensor, prior: Any, noise: float, pitch: float) -> Callable[[NDArray], Any]:
    """The same on every machine, so that a resumed run finds the same estimates."""
    reconstructor = Reconstructor(sensor, prior, noise, pitch, backend="numpy", dtype="float64")

    def solve(data: NDArray) -> Any:
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # of another scale
            return reconstructor.reconstruct(data)

    return solve


def _is_file(option: Any) -> bool:
    return isinstance(option, str | os.PathLike) and os.path.isfile(option)
