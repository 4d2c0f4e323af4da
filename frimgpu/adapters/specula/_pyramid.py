"""What frimgpu needs of SPECULA's pyramid, and which of its settings it cannot follow."""

import cmath
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from specula import cpuArray
from specula.processing_objects.modulated_pyramid import ModulatedPyramid
from specula.processing_objects.pyr_slopec import PyrSlopec

from frimgpu.adapters._descriptions import SensorDescription
from frimgpu.adapters._placement import Placement
from frimgpu.adapters._pyramid import from_slopes, pyramid_signal
from frimgpu.adapters.specula._sensors import placement_of, values_of
from frimgpu.common.arrays import Array, placed_like
from frimgpu.common.errors import DataWarning, InputError
from frimgpu.model.sensors.shack_hartmann import index_map
from frimgpu.operators.rebinning import rebinned

_SIGNS = np.array([[1, 1, -1, -1], [-1, 1, 1, -1]])  # of its images, in xslopes and in yslopes
_MOST_OTHER_LIGHT = 0.05
_MOST_MISPLACED = 0.6  # pixels


class SpeculaPyramid:
    """This is `SpeculaSensor` for a pyramid.

    Without a slope null, it measures a flat wavefront's signal.
    """

    def __init__(self, pyramid: Any, slopec: Any, gain: float | None, name: str) -> None:
        if type(pyramid) is not ModulatedPyramid or type(slopec) is not PyrSlopec:
            raise InputError(
                f"{name} is a {type(pyramid).__name__} with a {type(slopec).__name__}; of "
                "pyramids, only ModulatedPyramid with PyrSlopec is served"
            )
        unserved = {
            "mod_type": pyramid.mod_type != "circular",
            "pyr_tlt_coeff": pyramid.pyr_tlt_coeff is not None,
            "shlike": slopec.shlike,
            "norm_factor": slopec.norm_factor is not None,
            "recmat": slopec.recmat,
            "filter": slopec.filt_intmat,
        }
        for setting, is_set in unserved.items():
            if is_set:
                raise InputError(
                    f"the model of a pyramid lacks the {setting} of {name}; take it out"
                )
        self.sh = pyramid
        self.across = pyramid.pup_diam
        self._slopec = slopec
        self._gain = gain
        self._name = name
        self._flat: Array = None
        self._pixels = np.array([own[own >= 0] for own in cpuArray(slopec.pupdata.ind_pup).T])

    def description(self, pupil: NDArray) -> SensorDescription:
        """Describe the pyramid, once SPECULA has set it up."""
        pyramid = self.sh
        height, width = self._slopec.pupdata.framesize
        rows, columns = np.divmod(self._pixels, width)
        at = columns - (width - 1) / 2 + 1j * (rows - (height - 1) / 2)
        across = pyramid.pup_diam * width / pyramid.final_ccd_side
        axes = self._axes(at.mean(axis=1), across)
        size = max(math.ceil(across - 1e-6), np.ptp(rows[0]) + 1, np.ptp(columns[0]) + 1)
        first = [(own.min() + own.max() + 1 - size) // 2 for own in (rows[0], columns[0])]
        order = index_map((size, size), rows[0] - first[0], columns[0] - first[1])

        # The four images lie around the frame's middle, so their mean is the pupil's centre.
        middle = first[1] - columns[0, 0] + 1j * (first[0] - rows[0, 0]) + (size - 1) / 2 * (1 + 1j)
        moved = complex(*pyramid.pup_shifts) * width / pyramid.final_ccd_side
        shift = (middle + at[:, 0].mean() + moved) * len(pupil) / across
        self._placed = placed = placement_of(pyramid)
        offset = complex(*placed.offset) + shift * cmath.rect(
            placed.size, math.radians(placed.rotation)
        )
        placement = Placement(
            placed.rotation,
            (round(offset.real, 5), round(offset.imag, 5)),
            placed.size * size / across,
        )

        to_grid = from_slopes(order, np.reshape([axes.real.sum(), axes.imag.sum()], (2, 1, 1)))
        if axes[0].imag:
            to_grid = to_grid[:, np.roll(np.arange(2 * rows.shape[1]), rows.shape[1])]
        if self._slopec.slopes_from_intensity:
            to_grid = to_grid @ sparse.kron(_SIGNS / 4, sparse.eye_array(rows.shape[1]))
        self._pupil = pupil
        modulation = pyramid.mod_amp / placed.size
        signal = pyramid_signal(to_grid, modulation, pupil, placement, self._name)
        return SensorDescription.of_pyramid(signal, self._gain, (0, 0), math.inf, placement)

    def reading(self, slopes: Any, *_: Any) -> Array:
        if placement_of(self.sh) != self._placed:
            raise InputError(f"{self._name} was moved after the set-up; place it from the start")
        values = values_of(slopes).ravel()
        if slopes.generation_time < 0:
            return values * np.nan
        if self._flat is None:
            self._check_pupil()
            flat = np.zeros(values.shape) if self._slopec.sn else self._flat_slopes()
            self._flat = placed_like(values, flat.astype(values.dtype))
        return values - self._flat

    def _axes(self, centres: NDArray, across: float) -> NDArray:
        """Return the direction x + iy along which the phase rises, for each of the two slopes."""
        centres = centres - centres.mean()
        # That is toward the images in the first rows or columns.
        axes = -_SIGNS @ (np.sign(centres.real) + 1j * np.sign(centres.imag)) / 4
        if sorted(abs(axes.real)) != [0, 1] or sorted(abs(axes.imag)) != [0, 1]:
            raise InputError(f"the pupdata of {self._name} does not list its images in a circle")
        apart = across * 2 * self.sh.fft_res / self.sh.tilt_scale
        listed = 2 * abs(np.r_[centres.real, centres.imag])
        if abs(listed - apart).max() > _MOST_MISPLACED:
            warnings.warn(
                f"the images of {self._name} are {apart:.3g} pixels apart, and its pupdata has "
                f"them {listed.mean():.3g} apart; the loop will do worse until that is mended",
                DataWarning,
                stacklevel=2,
            )
        return axes

    def _check_pupil(self) -> None:
        lit = cpuArray(self.sh.local_inputs["in_ef"].A) > 0.5
        if np.sum(lit != (self._pupil > 0.5)) > _MOST_OTHER_LIGHT * lit.sum():
            raise InputError(
                f"{self._name} sees another pupil than the mirror's mask; give it as pupilstop_ref"
            )

    def _flat_slopes(self) -> NDArray:
        """Measure a flat wavefront's slopes on the simulation's pyramid, and then restore that."""
        pyramid = self.sh
        phase = pyramid.local_inputs["in_ef"].phaseInNm
        images = []
        for given in (0, phase.copy()):
            phase[...] = given
            pyramid.prepare_trigger(pyramid.current_time)
            pyramid.trigger_code()
            pyramid.inputs_changed = True
            pyramid.post_trigger()
            images.append(np.array(cpuArray(pyramid.out_i.i)))
        pixels = rebinned(images[0], tuple(self._slopec.pupdata.framesize)).ravel()[self._pixels]
        signal = 4 * pixels if self._slopec.slopes_from_intensity else _SIGNS @ pixels
        return signal.ravel() / pixels.sum(axis=0).mean()
