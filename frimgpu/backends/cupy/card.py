"""A GPU's speeds, worked out from its properties and never from a clock.

"auto" weighs the methods by these, so it chooses the same on every run. They are estimates.
"""

from typing import NamedTuple

# Multiply-adds that a multiprocessor makes in a cycle, from each compute capability on: in float16
# with float32 sums, in float32, and in float64. Where GeForce cards are slower, these are theirs.
_MULTIPLY_ADDS_A_CYCLE = {
    (0, 0): (0, 128, 4),
    (7, 0): (512, 64, 32),
    (7, 5): (256, 64, 2),
    (8, 0): (1024, 64, 64),
    (8, 6): (256, 128, 2),
    (9, 0): (2048, 128, 128),
    (10, 0): (4096, 128, 64),
    (10, 3): (4096, 128, 2),
    (11, 0): (256, 128, 2),
}
_PRECISIONS = "float16", "float32", "float64"
_SHARE_OF_PEAK = 0.7  # that cuBLAS reaches
_SHARE_OF_BANDWIDTH = 0.9
_L2_SPEED = 2.0  # over that of the memory

# In nanoseconds, on any card.
LAUNCH_TIME = 3e3  # of a small kernel in a graph
WAIT_TIME = 15e3  # for the host to learn that the device is done, and to start it again

# The iterative kernels' costs come from GPGPU-Sim's model of a V100, and are scaled from it.
_V100_CYCLES = 80 * 1.132  # of all multiprocessors in a nanosecond
_V100_BANDWIDTH = 870.0
_V100_TIMES = {"point": 0.08, "layer point": 0.5, "multiply-add": 0.002, "lane point": 0.1}


class Card(NamedTuple):
    multiprocessors: int
    gigahertz: float
    bandwidth: float  # of the memory at its peak, in bytes a nanosecond
    cache_bytes: int  # L2
    capability: tuple[int, int]

    def multiply_adds(self, precision: str) -> float:
        """Return what dense products reach in a nanosecond; zero if there are no tensor cores."""
        row = max(first for first in _MULTIPLY_ADDS_A_CYCLE if first <= self.capability)
        a_cycle = _MULTIPLY_ADDS_A_CYCLE[row][_PRECISIONS.index(precision)]
        return _SHARE_OF_PEAK * a_cycle * self.multiprocessors * self.gigahertz

    def time_to_move(self, size: float) -> float:
        """Estimate the nanoseconds to read or write that many bytes of memory."""
        return size / (_SHARE_OF_BANDWIDTH * self.bandwidth)

    def time_to_read_again(self, size: float) -> float:
        """Do the same for tables that are read in every call, and may still be in the cache."""
        return self.time_to_move(size) / (_L2_SPEED if 2 * size <= self.cache_bytes else 1)

    def unit_times(self, precision: str) -> dict[str, float]:
        """Give the nanoseconds for each unit of `solvers/costs.py`."""
        cycles = self.multiprocessors * self.gigahertz
        scale = max(_V100_CYCLES / cycles, _V100_BANDWIDTH / self.bandwidth)
        if precision == "float64":  # twice the bytes; arithmetic limits the cards that lack it
            scale *= max(2.0, self.multiply_adds("float32") / self.multiply_adds(precision) / 8)
        times = {unit: scale * time for unit, time in _V100_TIMES.items()}
        return times | {"dense": 1 / self.multiply_adds(precision), "number": self.time_to_move(20)}
