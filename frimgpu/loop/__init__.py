"""Closing the loop: a controller, mirrors, and Zernike coefficients. NumPy or CuPy throughout."""

from frimgpu.loop.compensation import Plant
from frimgpu.loop.controller import Controller
from frimgpu.loop.fried_mirror import FriedMirror
from frimgpu.loop.matrix_mirror import MatrixMirror
from frimgpu.loop.sampled_mirror import SampledMirror
from frimgpu.loop.tilt_mirror import TiltMirror
from frimgpu.operators.zernike import Zernike

__all__ = [
    "Controller",
    "FriedMirror",
    "MatrixMirror",
    "Plant",
    "SampledMirror",
    "TiltMirror",
    "Zernike",
]
