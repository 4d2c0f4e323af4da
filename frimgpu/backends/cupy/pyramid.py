"""The pyramid on a GPU: the launches of `kernels/pyramid/`."""

import math
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.cupy.launch import Kernels, Struct, upload
from frimgpu.backends.cupy.sources import THREADS
from frimgpu.backends.cupy.stepwise import StepwiseWorkspace
from frimgpu.backends.cupy.tables import DeviceTables, uploaded_rows
from frimgpu.backends.cupy.workspace import Workspace
from frimgpu.backends.pyramid_planes import (
    PlaneSize,
    UnknownsOrder,
    columns_of,
    inverse_of,
    rim_between_planes,
)
from frimgpu.common.arrays import Array
from frimgpu.model.sensors.base import FrameShapes
from frimgpu.model.sensors.pyramid import Pyramid
from frimgpu.solvers.methods import Iterative

_TILE = 32
_SUMS = 3
_VECTORS = "x", "p", "r", "z", "white"
_PAIRS = "own_weights", "misfit", "into", "from"


def _both_ways(matrix: Any, dtype: np.dtype) -> dict[str, Array]:
    """Upload a sparse array and its transpose by rows, under the kernels' names."""
    turned = uploaded_rows(matrix.T.tocsr(), dtype)
    return uploaded_rows(matrix, dtype) | {f"turned_{name}": part for name, part in turned.items()}


class DevicePyramid:
    """The pyramid's own constants on the device."""

    def __init__(self, sensor: Pyramid, kernels: Kernels) -> None:
        self.size = PlaneSize.of(sensor)
        self.rank = sensor.terms.left.shape[1]
        maps = sensor.terms._asdict()
        maps |= {f"{name}_turned": maps[name].swapaxes(2, 3) for name in ("left", "right")}
        self.planes = {k: upload(self.size.padded(each), kernels.dtype) for k, each in maps.items()}
        own = {name: self.planes[name] for name in ("pupil", "weight", "edge")}
        rim = _both_ways(rim_between_planes(sensor, self.size), kernels.dtype)
        self.model = kernels.struct("PyramidModel", **own, **rim, side=self.size.side)


class PlaneProducts:
    """The separable products of a batch, from the pairs of planes `into` to those `out`."""

    def __init__(
        self, sensor: DevicePyramid, kernels: Kernels, into: Array, out: Array, running: Array
    ) -> None:
        self._kernels = kernels
        self._side = sensor.size.side
        self._frames = len(into)
        self._running = running
        rank = sensor.rank
        terms = 2 * rank
        planes = sensor.planes
        self._out = out
        self._between = between = cupy.empty((len(into), terms * self._side**2), kernels.dtype)
        self._terms = terms
        self.forward = [
            self._stage((into, 2, 0, 0), (planes["right_turned"], 0, 1, 0), between, terms),
            self._stage((planes["left"], 0, rank, 1), (between, terms, rank, 1), out, 2, rank),
        ]
        self.adjoint = [
            self._stage((into, 2, 1, 0), (planes["right"], 0, 1, 0), between, terms, repeats=rank),
            self._stage((planes["left_turned"], 0, 0, 1), (between, terms, 0, 1), out, 1, terms),
        ]

    def filtering(self, cosines: Array, turned: Array, response: Array) -> list[Struct]:
        """Return the stages that filter the second plane of `out` into its first."""
        out, between = self._out, (self._between, self._terms, 0, 0)
        second = out.ravel()[self._side**2 :]
        return [
            self._stage((second, 2, 0, 0), (turned, 0, 0, 0), self._between),
            self._stage((cosines, 0, 0, 0), between, out, factors=response),
            self._stage((out, 2, 0, 0), (cosines, 0, 0, 0), self._between),
            self._stage((turned, 0, 0, 0), between, out),
        ]

    def launch(self, stages: list[Struct]) -> None:
        tiles = math.ceil(self._side / _TILE) ** 2
        for stage in stages:
            self._kernels.launch(
                "multiply_planes", self._frames * stage.members["groups"] * tiles, stage
            )

    def _stage(
        self,
        a: tuple[Array, int, int, int],
        b: tuple[Array, int, int, int],
        c: Array,
        groups: int = 1,
        terms: int = 1,
        repeats: int = 1,
        factors: Array = None,
    ) -> Struct:
        """Describe one product.

        `a` and `b` are each an array and its strides by frame, group and term.
        """
        members = {
            f"{name}{part}": value
            for name, given in (("a", a), ("b", b))
            for part, value in zip(("", "_frame", "_group", "_term"), given, strict=True)
        }
        members |= {"c": c, "c_frame": c.shape[1] // self._side**2, "a_repeats": repeats}
        members |= {"side": self._side, "groups": groups, "terms": terms}
        return self._kernels.struct("Products", factors=factors, running=self._running, **members)


def sensing_of(sensor: Pyramid, kernels: Kernels) -> Callable[[Array, Array], None]:
    """Return the function that senses a phase through the pyramid, for `LoopKernels.sensing`."""
    on_device = DevicePyramid(sensor, kernels)
    lit, convolved = cupy.zeros((2, 1, 2 * on_device.size.points), kernels.dtype)
    products = PlaneProducts(on_device, kernels, lit, convolved, None)
    places = upload(np.flatnonzero(on_device.size.padded(sensor.measured)), np.int32)

    def sense(phase: Array, out: Array) -> None:
        kernels.launch(
            "pyramid_light", math.ceil(len(phase) / THREADS), on_device.model, phase, lit
        )
        products.launch(products.forward)
        arguments = on_device.model, phase, convolved, places, len(places), out
        kernels.launch("pyramid_sense", math.ceil(len(places) / THREADS), *arguments)

    return sense


class PyramidTables(DeviceTables):
    def __init__(self, method: Iterative, dtype: np.dtype) -> None:
        super().__init__(dtype)
        sensor = method.problem.sensor
        self.sensors = (sensor.pixels,)
        self.phase_shape = method.problem.phase_shape
        self.pyramid = DevicePyramid(sensor, self.kernels)
        size = self.pyramid.size
        self.order = UnknownsOrder(method, size)
        self.points = self.order.length
        self.frame_bytes = (
            (len(_VECTORS) + 2 * len(_PAIRS) + 2 * self.pyramid.rank) * self.points * dtype.itemsize
        )
        self.tuned = {k: upload(v, dtype) for k, v in self.tuned_planes(method).items()}
        self._columns = {
            s: upload(columns_of(sensor, size, s), np.int32) for s in sensor.frame_shapes
        }
        self.prior = _both_ways(self.order.whitening(), dtype)

    def tuned_planes(self, method: Iterative) -> dict[str, NDArray]:
        """Return the planes that depend on the weights, which a stream's update replaces."""
        parts = inverse_of(method)
        maps = {"cosines": parts.cosines, "cosines_turned": parts.cosines.T, "filter": parts.filter}
        planes = {name: self.pyramid.size.padded(each) for name, each in maps.items()}
        return self.order.tuned_planes(method) | planes

    def places(self, frame_shapes: FrameShapes, frames: int) -> dict[str, Any]:
        (shape,) = frame_shapes
        return {"columns": self._columns[shape], "half": math.prod(shape) // 2}


class PyramidPath(StepwiseWorkspace):
    def __init__(self, tables: PyramidTables, frames: int) -> None:
        super().__init__(tables, frames)
        kernels = self.kernels
        length = tables.order.length
        arrays = {name: cupy.zeros((frames, length), kernels.dtype) for name in _VECTORS}
        pairs = frames, 2 * tables.pyramid.size.points
        arrays |= {name: cupy.zeros(pairs, kernels.dtype) for name in _PAIRS}
        self.x = arrays["x"]
        self.running = cupy.empty(frames, np.int32)
        tuned = tables.tuned
        petals = len(tuned["petals"]) // length
        self._tiles = math.ceil(max(length, pairs[1]) / THREADS)
        self._batch = kernels.struct(
            "PyramidBatch",
            **{
                name: tuned[name] for name in ("weights", "support", "diagonal", "petals", "coarse")
            },
            **tables.prior,
            **arrays,
            settings=tables.settings,
            state=cupy.empty(frames * kernels.layout("State").itemsize, np.uint8),
            running=self.running,
            length=length,
            petal_count=petals,
            tiles=self._tiles,
            partials=cupy.empty((frames, _SUMS + petals, self._tiles), kernels.dtype),
            arrivals=cupy.zeros(frames, np.int32),
        )
        self._products = PlaneProducts(
            tables.pyramid, kernels, arrays["into"], arrays["from"], self.running
        )
        self._filtering = self._products.filtering(
            tuned["cosines"], tuned["cosines_turned"], tuned["filter"]
        )
        cupy.cuda.get_current_stream().synchronize()  # it may run on other streams

    def set_unknowns(self, values: NDArray) -> None:
        x = np.zeros(self.x.shape)
        x[: len(values)] = self.tables.order.vectors(values)
        self.x[...] = upload(x, self.x.dtype)

    def unknowns(self) -> NDArray:
        return self.tables.order.grid(self.x[0].get())

    def retuned(self, method: Iterative) -> Workspace:
        for name, values in self.tables.tuned_planes(method).items():
            self.tables.tuned[name].set(values.astype(self.kernels.dtype))
        return self

    def _start(self, source: Struct, warm: bool) -> None:
        self._launch("pyramid_load", source, warm)
        self._step(starting=True, may_stop=False)

    def _steps(self, count: int, may_stop: bool) -> None:
        products = self._products
        for _ in range(count):
            products.launch(products.adjoint)
            self._launch("pyramid_residual")
            products.launch(self._filtering)
            self._launch("pyramid_precondition")
            self._launch("pyramid_direct")
            self._step(False, may_stop)

    def _step(self, starting: bool, may_stop: bool) -> None:
        self._products.launch(self._products.forward)
        self._launch("pyramid_step_length", starting, may_stop)
        self._launch("pyramid_advance", starting)

    def _finish(self, output: Struct, fixed: int) -> None:
        self._launch("pyramid_report", output, fixed)
        self._launch("pyramid_store", output)

    def _launch(self, name: str, *arguments: Any) -> None:
        parts = self.tables.pyramid.model, self._batch, *arguments
        self.kernels.launch(name, self.frames * self._tiles, *parts)
