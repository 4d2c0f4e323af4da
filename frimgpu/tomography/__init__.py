"""Tomography: the wavefront toward any targets, from several stars, with no dense matrix."""

from frimgpu.model.tomography.parts import Atmosphere, GuideStar, TiltStar, elongated_noise
from frimgpu.tomography.profile.estimation import estimate_atmosphere
from frimgpu.tomography.sky import simulate
from frimgpu.tomography.tomograph import Tomograph

__all__ = [
    "Atmosphere",
    "GuideStar",
    "TiltStar",
    "Tomograph",
    "elongated_noise",
    "estimate_atmosphere",
    "simulate",
]
