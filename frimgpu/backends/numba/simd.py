"""Explicit SIMD for Numba, in two arrangements that one kernel source serves.

With frames in the lanes, arrays are (points, lanes), and a vector is one point of many frames. With
points in the lanes, arrays are (points,), and a vector is neighbouring points of one frame.

Each intrinsic takes its arrangement from the rank of its first array, which is named `like` where
it serves for nothing else. Tables are 1-D in both arrangements, since all frames share them.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.extending import intrinsic, models, overload, register_model


def target_features() -> str:
    """Return the CPU's features as Numba finds them.

    Its cache is keyed on them, and so on the width.
    """
    if config.CPU_FEATURES is not None:
        return config.CPU_FEATURES
    try:
        return binding.get_host_cpu_features().flatten() if config.ENABLE_AVX else ""
    except RuntimeError:  # LLVM cannot tell on every platform
        return ""


VECTOR_BYTES = 64 if "+avx512f" in target_features() else 32
_INDEX = ir.IntType(32)


def lane_count(dtype: np.dtype) -> int:
    return VECTOR_BYTES // dtype.itemsize


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return zeros that start on a cache line, so that no aligned vector straddles two."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    copy = aligned_zeros(values.shape, dtype)
    copy[...] = values
    return copy


class Vector(types.Type):
    """This is Numba's type for one SIMD register of floats."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(f"Vector({dtype} x {self.lanes})")

    @property
    def llvm(self) -> Any:
        element = ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType()
        return ir.VectorType(element, self.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


class Emitter:
    """An emitter writes the few LLVM idioms that the intrinsics share."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.context = context
        self.builder = builder
        self.kinds = signature.args
        self.values = arguments
        first = self.kinds[0]
        self.vector = Vector(first.dtype)
        self.frames_in_lanes = getattr(first, "ndim", 1) == 2

    def index(self, argument: int) -> Any:
        value = self.values[argument]
        kind = self.kinds[argument]
        return self.context.cast(self.builder, value, kind, types.int64)

    def address(self, array: int, point: Any) -> Any:
        if self.kinds[array].ndim == 2:
            point = self.builder.mul(point, point.type(self.vector.lanes))
        return self.flat_address(array, point)

    def flat_address(self, array: int, index: Any) -> Any:
        kind = self.kinds[array]
        data = self.context.make_array(kind)(self.context, self.builder, self.values[array]).data
        return self.builder.gep(data, [index])

    def load(self, address: Any) -> Any:
        return self.builder.load(self._as_vector(address), align=4)

    def store(self, address: Any, value: Any) -> None:
        self.builder.store(value, self._as_vector(address), align=4)

    def broadcast(self, address: Any) -> Any:
        return self.splat(self.builder.load(address))

    def splat(self, number: Any) -> Any:
        blank = ir.Constant(ir.VectorType(number.type, self.vector.lanes), None)
        first = self.builder.insert_element(blank, number, _INDEX(0))
        return self.shuffle(first, first, [0] * self.vector.lanes)

    def summed(self, value: Any) -> Any:
        """Return the sum over the lanes, in each of them."""
        lanes = self.vector.lanes
        for bit in reversed(range(lanes.bit_length() - 1)):
            swapped = self.shuffle(value, value, (i ^ 1 << bit for i in range(lanes)))
            value = self.builder.fadd(value, swapped)
        return value

    def accumulate(self, total: Any, factor: Any, value: Any) -> None:
        """Add their product to the variable `total`."""
        product = self.builder.fmul(factor, value, flags=("contract",))
        before = self.builder.load(total)
        self.builder.store(self.builder.fadd(before, product, flags=("contract",)), total)

    def unrolled(self, count: Any, most: int, generate: Callable[[int], None]) -> None:
        """Have `generate` write code for each count from 1 to `most`, and run that of `count`."""
        builder = self.builder
        end = builder.append_basic_block("done")
        choice = builder.switch(count, end)
        for each in range(1, most + 1):
            block = builder.append_basic_block(f"count{each}")
            choice.add_case(each, block)
            builder.position_at_end(block)
            generate(each)
            builder.branch(end)
        builder.position_at_end(end)

    def first_lanes(self, count: Any) -> Any:
        lanes = ir.Constant(
            ir.VectorType(_INDEX, self.vector.lanes), list(range(self.vector.lanes))
        )
        return self.builder.icmp_signed("<", lanes, self.splat(self.builder.trunc(count, _INDEX)))

    def masked(self, action: str, address: Any, mask: Any, value: Any) -> Any:
        """Emit LLVM's masked "load", which fills up with `value`, or its masked "store"."""
        name = f"llvm.masked.{action}.v{self.vector.lanes}f{self.vector.dtype.bitwidth}.p0"
        place = [self._as_vector(address), _INDEX(4), mask]
        if action == "load":
            return self.call(name, value.type, [*place, value])
        return self.call(name, ir.VoidType(), [value, *place])

    def prefetch(self, address: Any) -> None:
        pointer = self.builder.bitcast(address, ir.IntType(8).as_pointer())
        self.call("llvm.prefetch.p0", ir.VoidType(), [pointer, _INDEX(0), _INDEX(3), _INDEX(1)])

    def call(self, name: str, result: Any, arguments: list[Any]) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = self.builder.module.globals.get(name) or ir.Function(
            self.builder.module, kind, name
        )
        return self.builder.call(function, arguments)

    def shuffle(self, left: Any, right: Any, picks: Iterable[int]) -> Any:
        mask = ir.Constant(ir.VectorType(_INDEX, self.vector.lanes), list(picks))
        return self.builder.shuffle_vector(left, right, mask)

    def pair_addresses(self) -> tuple[Any, Any]:
        first = self.address(0, self.index(1))
        return first, self.builder.gep(first, [_INDEX(self.vector.lanes)])

    def interleaved(self, even: Any, odd: Any) -> list[Any]:
        lanes = self.vector.lanes
        picks = [i // 2 + i % 2 * lanes for i in range(2 * lanes)]
        return [self.shuffle(even, odd, part) for part in (picks[:lanes], picks[lanes:])]

    def transposed(self, rows: list[Any]) -> list[Any]:
        half = len(rows) // 2
        for _ in range(half.bit_length()):
            rows = [row for i in range(half) for row in self.interleaved(rows[i], rows[i + half])]
        return rows

    def tile_addresses(self) -> tuple[list[Any], list[Any]]:
        builder = self.builder
        lanes = self.vector.lanes
        stride = self.index(4)
        inside = self.address(0, self.index(1))
        flat = self.address(2, stride.type(0))
        steps = [stride.type(k) for k in range(lanes if self.frames_in_lanes else 1)]
        return (
            [builder.gep(inside, [builder.mul(k, k.type(lanes))]) for k in steps],
            [
                builder.gep(flat, [builder.add(self.index(3), builder.mul(k, stride))])
                for k in steps
            ],
        )

    def _as_vector(self, address: Any) -> Any:
        return self.builder.bitcast(address, self.vector.llvm.as_pointer())


def emit(generate: Callable[[Emitter], Any]) -> Callable:
    return lambda *codegen_arguments: generate(Emitter(*codegen_arguments))


@intrinsic
def span(_: Any, like: Any) -> Any:
    """Return the number of points in one vector, as a compile-time constant."""
    points = 1 if like.ndim == 2 else Vector(like.dtype).lanes
    return types.int64(like), emit(lambda e: ir.IntType(64)(points))


@intrinsic
def width(_: Any, like: Any) -> Any:
    """Return the number of frames in one vector, as a compile-time constant."""
    frames = Vector(like.dtype).lanes if like.ndim == 2 else 1
    return types.int64(like), emit(lambda e: ir.IntType(64)(frames))


@intrinsic
def zero(_: Any, like: Any) -> Any:
    return Vector(like.dtype)(like), emit(lambda e: ir.Constant(e.vector.llvm, None))


@intrinsic
def load(_: Any, array: Any, point: Any) -> Any:
    return Vector(array.dtype)(array, point), emit(lambda e: e.load(e.address(0, e.index(1))))


@intrinsic
def store(_: Any, array: Any, point: Any, value: Any) -> Any:
    code = emit(lambda e: e.store(e.address(0, e.index(1)), e.values[2]))
    return types.void(array, point, value), code


@intrinsic
def load_first(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Load `count` numbers from a 1-D array, with zeros after them. Nothing beyond is read."""

    def generate(e: Emitter) -> Any:
        arguments = (
            e.address(0, e.index(1)),
            e.first_lanes(e.index(2)),
            ir.Constant(e.vector.llvm, None),
        )
        return e.masked("load", *arguments)

    return Vector(array.dtype)(array, index, count), emit(generate)


@intrinsic
def store_first(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """Store the first `count` lanes into a 1-D array."""

    def generate(e: Emitter) -> None:
        address = e.address(0, e.index(1))
        count = e.index(2)
        is_whole = e.builder.icmp_signed(">=", count, count.type(e.vector.lanes))
        with e.builder.if_else(is_whole) as (whole, part):
            with whole:  # with AMD's AVX2, a masked store takes twenty times as long
                e.store(address, e.values[3])
            with part:
                e.masked("store", address, e.first_lanes(count), e.values[3])

    return types.void(array, index, count, value), emit(generate)


@intrinsic
def splat(_: Any, like: Any, number: Any) -> Any:
    """Return a vector with `number` in every lane."""
    return Vector(like.dtype)(like, like.dtype), emit(lambda e: e.splat(e.values[1]))


@intrinsic
def total_of(_: Any, value: Any) -> Any:
    """Return the sum over the lanes, as a number."""

    def generate(e: Emitter) -> Any:
        return e.builder.extract_element(e.summed(e.values[0]), _INDEX(0))

    return value.dtype(value), emit(generate)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Hint that array.flat[index] will be read. The index may lie outside the array."""
    return types.void(array, index), emit(lambda e: e.prefetch(e.flat_address(0, e.index(1))))


@intrinsic
def load_point(_: Any, array: Any, point: Any) -> Any:
    """Load one point of each frame into every lane that the frame has."""

    def generate(e: Emitter) -> Any:
        return (e.load if e.frames_in_lanes else e.broadcast)(e.address(0, e.index(1)))

    return Vector(array.dtype)(array, point), emit(generate)


@intrinsic
def shared(_: Any, like: Any, table: Any, point: Any) -> Any:
    """Return a table's values at the points of a vector."""

    def generate(e: Emitter) -> Any:
        return (e.broadcast if e.frames_in_lanes else e.load)(e.address(1, e.index(2)))

    return Vector(like.dtype)(like, table, point), emit(generate)


@intrinsic
def store_interleaved(_: Any, array: Any, point: Any, even: Any, odd: Any) -> Any:
    """Store two vectors at alternate points from `point` on."""

    def generate(e: Emitter) -> None:
        halves = e.values[2:] if e.frames_in_lanes else e.interleaved(*e.values[2:])
        for address, half in zip(e.pair_addresses(), halves, strict=True):
            e.store(address, half)

    return types.void(array, point, even, odd), emit(generate)


@intrinsic
def load_interleaved(_: Any, array: Any, point: Any) -> Any:
    """Return the even and the odd points from `point` on."""
    pair = types.UniTuple(Vector(array.dtype), 2)

    def generate(e: Emitter) -> Any:
        first, second = (e.load(address) for address in e.pair_addresses())
        halves = [first, second]
        if not e.frames_in_lanes:
            halves = [e.shuffle(first, second, range(i, 2 * e.vector.lanes, 2)) for i in (0, 1)]
        return e.context.make_tuple(e.builder, pair, halves)

    return pair(array, point), emit(generate)


@intrinsic
def one_back(_: Any, like: Any, previous: Any, current: Any) -> Any:
    """Return the points just before those of `current`, given the vector that precedes it."""

    def generate(e: Emitter) -> Any:
        lanes = e.vector.lanes
        if e.frames_in_lanes:
            return e.values[1]
        return e.shuffle(e.values[1], e.values[2], range(lanes - 1, 2 * lanes - 1))

    return current(like, previous, current), emit(generate)


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """Return array.flat[index] as an int64, without Numba's test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        value = builder.load(builder.gep(data, [arguments[1]]))
        return context.cast(builder, value, array.dtype, types.int64)

    return types.int64(array, types.int64), generate


@intrinsic
def tile_length(_: Any, like: Any) -> Any:
    """Return how many points `load_tile` and `store_tile` move, as a compile-time constant."""
    return types.int64(like), emit(lambda e: ir.IntType(64)(e.vector.lanes))


@intrinsic
def load_tile(_: Any, array: Any, point: Any, frames: Any, start: Any, stride: Any) -> Any:
    """Copy points of width(array) frames into `array`; frame f has them at start + f * stride."""

    def generate(e: Emitter) -> None:
        inside, outside = e.tile_addresses()
        for address, value in zip(inside, e.transposed([e.load(a) for a in outside]), strict=True):
            e.store(address, value)

    return types.void(array, point, frames, start, stride), emit(generate)


@intrinsic
def store_tile(_: Any, array: Any, point: Any, frames: Any, start: Any, stride: Any) -> Any:
    """Store a tile the way that `load_tile` reads it."""

    def generate(e: Emitter) -> None:
        inside, outside = e.tile_addresses()
        for address, value in zip(outside, e.transposed([e.load(a) for a in inside]), strict=True):
            e.store(address, value)

    return types.void(array, point, frames, start, stride), emit(generate)


@intrinsic
def per_frame(_: Any, like: Any, scalars: Any, row: Any) -> Any:
    """Return scalars[row, frame] in each lane of that frame."""

    def generate(e: Emitter) -> Any:
        return (e.load if e.frames_in_lanes else e.broadcast)(e.address(1, e.index(2)))

    return Vector(like.dtype)(like, scalars, row), emit(generate)


@intrinsic
def store_total(_: Any, like: Any, scalars: Any, row: Any, value: Any) -> Any:
    """Set scalars[row, frame] to the sum over the lanes of that frame."""

    def generate(e: Emitter) -> None:
        total = e.values[3] if e.frames_in_lanes else e.summed(e.values[3])
        e.store(e.address(1, e.index(2)), total)

    return types.void(like, scalars, row, value), emit(generate)


@intrinsic
def read(_: Any, array: Any, point: Any, frame: Any) -> Any:
    def generate(e: Emitter) -> Any:
        return e.builder.load(e.builder.gep(e.address(0, e.index(1)), [e.index(2)]))

    return array.dtype(array, point, frame), emit(generate)


@intrinsic
def write(_: Any, array: Any, point: Any, frame: Any, value: Any) -> Any:
    def generate(e: Emitter) -> None:
        e.builder.store(e.values[3], e.builder.gep(e.address(0, e.index(1)), [e.index(2)]))

    return types.void(array, point, frame, array.dtype), emit(generate)


@intrinsic
def unless_nan(_: Any, probe: Any, value: Any) -> Any:
    """Return `value`, with zero in the lanes where `probe` is NaN."""

    def generate(e: Emitter) -> Any:
        known = e.builder.fcmp_ordered("ord", e.values[0], e.values[0])
        return e.builder.select(known, e.values[1], ir.Constant(e.vector.llvm, None))

    return probe(probe, value), emit(generate)


@intrinsic
def is_positive(_: Any, value: Any) -> Any:
    """Return one in the lanes where `value` is above zero, and zero elsewhere."""

    def generate(e: Emitter) -> Any:
        none, ones = (ir.Constant(e.vector.llvm, [x] * e.vector.lanes) for x in (0.0, 1.0))
        return e.builder.select(e.builder.fcmp_ordered(">", e.values[0], none), ones, none)

    return value(value), emit(generate)


@intrinsic
def either(_: Any, flag: Any, chosen: Any, other: Any) -> Any:
    """Return `chosen` in the lanes where `flag` is above zero, and `other` elsewhere."""

    def generate(e: Emitter) -> Any:
        is_set = e.builder.fcmp_ordered(">", e.values[0], ir.Constant(e.vector.llvm, None))
        return e.builder.select(is_set, e.values[1], e.values[2])

    return flag(flag, chosen, other), emit(generate)


@intrinsic
def halve(_: Any, value: Any) -> Any:
    def generate(e: Emitter) -> Any:
        return e.builder.fmul(e.values[0], ir.Constant(e.vector.llvm, [0.5] * e.vector.lanes))

    return value(value), emit(generate)


@intrinsic
def mirrored(_: Any, value: Any) -> Any:
    """Return the vector with its lanes in reverse order."""

    def generate(e: Emitter) -> Any:
        return e.shuffle(e.values[0], e.values[0], reversed(range(e.vector.lanes)))

    return value(value), emit(generate)


def _define(instruction: str, *python_operators: Callable) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        code = emit(lambda e: getattr(e.builder, instruction)(*e.values, flags=("contract",)))
        return left(left, right), code

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
        if isinstance(left, Vector) and left == right:
            return lambda left, right: apply(left, right)
        return None

    for python_operator in python_operators:
        overload(python_operator)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
