"""The public face of a file of slopes."""

import os
from typing import Any

from numpy.typing import DTypeLike, NDArray

from frimgpu.common.defaults import defaults_of
from frimgpu.common.errors import InputError
from frimgpu.common.keywords import with_keywords
from frimgpu.reading.layout_check import warn_of_layout
from frimgpu.reading.options import DESCRIBED, OPTION_NAMES, SlopeOptions
from frimgpu.reading.source import Source


class SlopeFile:
    """A file of slopes, as `open_slopes` gives it. `len()` counts its frames.

    Attributes
    ----------
    mask
        Boolean (ny, nx): the valid subapertures.
    pitch, wavelength
        In metres, or None if they are unknown.
    scale
        The factor that turns the file's numbers into radians across a subaperture.
    """

    def __init__(self, path: str | os.PathLike, options: SlopeOptions) -> None:
        self._source = source = Source(path, options)
        source.announce()
        self.path, self.mask, self.scale = source.path, source.mask, source.scale
        self.pitch, self.wavelength = source.pitch, source.wavelength

    def __len__(self) -> int:
        return len(self._source)

    def read(self, frames: slice = slice(None), dtype: DTypeLike = "float32") -> NDArray:
        """Read frames, ready for a `Reconstructor` with this file's `mask`.

        Parameters
        ----------
        frames
            Which to read; by default all.
        dtype
            "float32" or "float64".

        Returns
        -------
        ndarray
            Packed slopes in radians, (frames, 2 * valid): all x, then all y, row by row.
        """
        return self._source.read(frames, dtype)


@with_keywords(defaults_of(SlopeOptions), DESCRIBED)
def open_slopes(path: str | os.PathLike, **options: Any) -> SlopeFile:
    """Open a file of slopes in any supported format.

    Options override what the file says, and are needed only where it is silent. What was taken from
    it goes to the "frimgpu" logger. docs/inputs.md lists the formats.

    Parameters
    ----------
    path
        The file.
    {options}

    Returns
    -------
    SlopeFile
        With `mask`, `pitch`, `wavelength`, `scale` and `read`.

    Examples
    --------
    >>> import numpy as np
    >>> import frimgpu
    >>> mask, prior = frimgpu.annulus(16), frimgpu.Kolmogorov(r0=1.0)
    >>> data = frimgpu.simulate(mask, prior, noise=0.3, frames=4)
    >>> np.savez("slopes.npz", slopes=data.slopes, mask=mask)
    >>> file = frimgpu.open_slopes("slopes.npz")
    >>> len(file), file.read(slice(0, 2)).shape
    (4, (2, 416))
    """
    if unknown := sorted(set(options) - OPTION_NAMES):
        raise InputError(f"there is no option {unknown[0]!r}")
    return SlopeFile(path, SlopeOptions(**options))


def check_layout(file: SlopeFile, frames: slice = slice(None)) -> None:
    """Warn if a file's slopes look swapped, flipped or out of order.

    True slopes are nearly a gradient. If they come far closer to one when read another way, a
    `DataWarning` names the options that would read them so.

    Parameters
    ----------
    file
        From `open_slopes`.
    frames
        Where to take its sample; by default from all frames.
    """
    warn_of_layout(file._source, frames)  # noqa: SLF001  # its own module's class
