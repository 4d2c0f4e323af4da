"""What a reconstructor keeps between its calls, and shares with its streams."""

from dataclasses import replace
from typing import Any

import numpy as np

from frimgpu._pickles import VERSION, restore
from frimgpu.backends.choice import Candidates, SolverOptions
from frimgpu.common.devices import Array, device_of, namespace, on_device, placed_like
from frimgpu.common.once import computed_once, once_in
from frimgpu.model.priors import Prior
from frimgpu.model.problem import Problem, SensorProblem
from frimgpu.model.tomography.geometry import Geometry
from frimgpu.model.tomography.problem import TomographyProblem

Recipe = tuple[str, dict[str, Any]]  # "Reconstructor" or "Tomograph", and its arguments


class Setup(Candidates):
    """A problem with its solvers, its `prior`, and the `recipe` that makes it again.

    It pickles as that recipe alone, so the copy picks its own back end and sets up anew.
    """

    def __init__(
        self, problem: Problem, prior: Prior, options: SolverOptions, recipe: Recipe
    ) -> None:
        super().__init__(problem, options)
        self.prior = prior
        self.recipe = recipe
        self._footprints: dict[int | None, Array] = {}

    @computed_once
    def for_few_iterations(self) -> "Setup":
        """What a stream takes, if it has only a few for each frame.

        Layers of four neighbours are so much quicker that in the same time they err less.
        """
        if isinstance(self.problem, SensorProblem):
            sensor = self.problem.sensor.for_few_iterations()
            if sensor is self.problem.sensor:
                return self
            return Setup(
                replace(self.problem, sensor=sensor), self.prior, self.options, self.recipe
            )
        if self._geometry.neighbours == 4:
            return self
        problem = TomographyProblem(self._geometry.with_four_neighbours())
        return Setup(problem, self.prior, self.options, self.recipe)

    def layer_buffer(self, slopes: Array) -> Array:
        """Room for `Job.layers`, for these frames and where they are."""
        shape = len(slopes), *self.problem.unknowns_shape
        with device_of(slopes):
            return namespace(slopes).empty(shape, self.options.dtype)

    def layers_in(self, buffer: Array) -> list[Array]:
        """What a solver wrote there, as a Result has it.

        Each layer is made zero outside its footprint, where the fast paths do no work.
        """

        def upload() -> Array:
            return placed_like(buffer, np.concatenate(self._geometry.footprints, axis=None))

        device = buffer.device.id if on_device(buffer) else None
        with device_of(buffer):
            buffer *= once_in(self._footprints, device, upload)
        return self._geometry.split(buffer)

    def __reduce__(self) -> tuple[Any, ...]:
        return setup_from, (self.recipe,)

    @property
    def _geometry(self) -> Geometry:
        assert isinstance(self.problem, TomographyProblem)
        return self.problem.geometry


def setup_from(recipe: Recipe) -> Setup:
    kind, arguments = recipe
    return setup_of(restore(kind, VERSION, arguments))


def setup_of(reconstructor: Any) -> Setup:
    """That of a Reconstructor or a Tomograph, for the parts of frimgpu that build on them."""
    return reconstructor._setup  # noqa: SLF001
