"""The public interface to a file of slopes."""

import os
from typing import Any

from numpy.typing import DTypeLike, NDArray

from frimgpu._pickles import Picklable
from frimgpu.common.arrays import check_out, float_type
from frimgpu.common.errors import InputError
from frimgpu.common.messages import Doubts, report
from frimgpu.common.signatures import defaults_of, with_keywords
from frimgpu.reading.checks import check_sample
from frimgpu.reading.diagnosis import SAMPLE_FRAMES
from frimgpu.reading.options import DESCRIBED, OPTION_NAMES, SlopeOptions
from frimgpu.reading.slopes.frames import Frames, Sample
from frimgpu.reading.slopes.source import SlopeSource


class SlopeFile(Picklable):
    """A file of slopes, as `open_slopes` gives it. `len()` counts its frames.

    Attributes
    ----------
    mask
        Boolean (ny, nx): the valid subapertures.
    pitch, wavelength
        The width of a subaperture and the sensing wavelength in metres, or None if unknown.
    scale
        The factor that turns the file's numbers into radians across a subaperture.
    """

    def __init__(self, path: str | os.PathLike, options: SlopeOptions) -> None:
        self._take(SlopeSource(path, options))
        self._source.announce(Doubts(options.force))

    def __len__(self) -> int:
        return len(self._source)

    def read(
        self,
        frames: slice = slice(None),
        dtype: DTypeLike = "float32",
        *,
        out: NDArray | None = None,
    ) -> NDArray:
        """Read frames, ready for a `Reconstructor` with this file's `mask`.

        Parameters
        ----------
        frames
            The frames to read. By default all are read.
        dtype
            The precision, "float32" or "float64".
        out
            A NumPy array of the result's shape and `dtype` to read them into, and to return.

        Returns
        -------
        ndarray
            Packed slopes in radians, (frames, 2 * valid): all x, then all y, row by row.
        """
        if out is not None:
            shape = len(range(len(self))[frames]), 2 * int(self.mask.sum())
            check_out(out, shape, float_type(dtype), inputs=[self.mask])
        return self._source.read(frames, dtype, out)

    def _saved(self) -> dict[str, Any]:
        """Keep the file's name, and not its frames."""
        path, options = self._source.recipe()
        return {"path": path, "options": vars(options)}

    def _load(self, saved: dict[str, Any]) -> None:
        self._take(SlopeSource(saved["path"], SlopeOptions(**saved["options"])))

    def _take(self, source: SlopeSource) -> None:
        self._source = source
        self.path = source.path
        self.mask = source.mask
        self.scale = source.scale
        self.pitch = source.pitch
        self.wavelength = source.wavelength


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
        The open file, with `mask`, `pitch`, `wavelength`, `scale` and `read`.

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
    """Warn if a file's slopes look swapped, flipped, turned or otherwise unlike a wavefront's.

    True slopes are nearly a gradient. If they come far closer to one when read another way, or
    once some other cause is undone, a `DataWarning` names that cause and its fix.

    Parameters
    ----------
    file
        The file that `open_slopes` returned.
    frames
        The frames to take its sample from. By default it comes from all frames.
    """
    source = file._source  # noqa: SLF001
    report(check_sample(Sample(Frames([source], frames), SAMPLE_FRAMES)))
