"""A whole instrument, as a system file describes it."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from frimgpu._pickles import Picklable
from frimgpu.model.tomography.parts import Atmosphere, GuideStar
from frimgpu.tomography.sky import StarSimulation, simulate
from frimgpu.tomography.tomograph import Tomograph


@dataclass(frozen=True, eq=False)
class System(Picklable):
    """Made by `frimgpu.load_system`.

    Attributes
    ----------
    name, note
        What the file calls it, and says of it.
    atmosphere, stars, targets, sampling
        For `Tomograph`. r0 is at `wavelength`.
    wavelength
        Of the slopes and the phase, in metres.
    rate
        Frames a second, or None.
    mirror_heights
        In metres.
    delay, exposure
        Of each star in frames, as `Controller` takes them.
    """

    name: str
    note: str
    atmosphere: Atmosphere
    stars: list[GuideStar]
    targets: NDArray
    sampling: int
    wavelength: float
    rate: float | None
    mirror_heights: tuple[float, ...]
    delay: float | tuple[float, ...] = 1
    exposure: int | tuple[int, ...] = 1

    def tomograph(self, **options: Any) -> Tomograph:
        """Build the system's reconstructor.

        Parameters
        ----------
        **options
            Keywords of `Tomograph`, such as `backend`, or `targets` in place of the system's.

        Returns
        -------
        Tomograph
        """
        own: dict[str, Any] = {"targets": self.targets, "sampling": self.sampling}
        return Tomograph(self.atmosphere, self.stars, **own | options)

    def simulate(self, **options: Any) -> StarSimulation:
        """Simulate open-loop frames at the system's rate.

        Parameters
        ----------
        **options
            Keywords of `frimgpu.tomography.simulate`, such as `frames` and `seed`.

        Returns
        -------
        StarSimulation
            With each star's `slopes`, and the true `phase` toward each target.
        """
        own: dict[str, Any] = {
            "targets": self.targets,
            "sampling": self.sampling,
            "rate": self.rate,
            "exposure": self.exposure,
        }
        return simulate(self.atmosphere, self.stars, **own | options)
