"""Minimum-variance wavefront reconstruction in O(N), by the FRactal Iterative Method."""

from frimgpu._version import __version__
from frimgpu.errors import BackendError, DataWarning, FrimError, InputError
from frimgpu.fractal_operator import FractalOperator
from frimgpu.metrics import phase_variance, strehl_ratio
from frimgpu.model.priors import Kolmogorov, StructureFunction, VonKarman
from frimgpu.model.sensor import annulus
from frimgpu.reconstructor import Reconstructor
from frimgpu.result import Result
from frimgpu.simulation import simulate
from frimgpu.stream import Stream
from frimgpu.diagnosis import check_layout
from frimgpu.estimation import estimate_parameters
from frimgpu.reading.masks import mask_from_pupil
from frimgpu.reading.saved import read_result
from frimgpu.reading.slope_file import open_slopes
from frimgpu.runs.run import reconstruct_file
