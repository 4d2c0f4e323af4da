"""The paper's ideal sensor, which has no aliasing. The dense references describe it."""

from functools import partial

import frimgpu
from frimgpu import tomography

Reconstructor = partial(frimgpu.Reconstructor, aliasing=False)
Tomograph = partial(tomography.Tomograph, aliasing=False)
ideal_frames = partial(frimgpu.simulate, aliasing=False)
