"""Closing the loop: a controller, mirrors, and Zernike coefficients. NumPy or CuPy throughout."""

from frimgpu.loop.controller import Controller
from frimgpu.loop.mirrors import FriedMirror, MatrixMirror, SampledMirror
from frimgpu.loop.zernike import Zernike

__all__ = ["Controller", "FriedMirror", "MatrixMirror", "SampledMirror", "Zernike"]
