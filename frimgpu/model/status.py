"""What can be wrong with one frame."""

from enum import IntFlag


class Status(IntFlag):
    """The bits of a frame's `status`. A frame with nothing to report has 0.

    Attributes
    ----------
    NO_DATA
        The frame has no slopes. Its phase is NaN.
    GARBAGE
        No wavefront explains its slopes. Its phase is NaN.
    SATURATED
        A pyramid was beyond its linear range. The phase is NaN.
    COMMANDS_UNKNOWN
        The mirrors could not be added back to a recorded loop. The phase is NaN.
    TILT_LOST
        The stars that measure tilt gave no slopes. The phase is NaN.
    NOT_CONVERGED
        The solver gave up. The phase is NaN, unless `max_iterations` was given.
    PARTLY_DARK
        A part of the pupil has no slopes. The phase is NaN over two pitches from any slope, and so
        are the frame's RMS and Zernike coefficients.
    OUTLIERS_LEFT_OUT
        Wild slopes were left out, and the phase is that of the others.
    SOLVED_APART
        The wavefront was far stronger than a run's estimated r0 allows, and got a weaker prior.

    Examples
    --------
    >>> import frimgpu
    >>> frimgpu.Status(1).name
    'NO_DATA'
    """

    NO_DATA = 1
    GARBAGE = 2
    SATURATED = 4
    COMMANDS_UNKNOWN = 8
    TILT_LOST = 16
    NOT_CONVERGED = 32
    PARTLY_DARK = 64
    OUTLIERS_LEFT_OUT = 128
    SOLVED_APART = 256


# The bits that always leave a frame with no wavefront.
LOST = int(
    Status.NO_DATA | Status.GARBAGE | Status.SATURATED | Status.COMMANDS_UNKNOWN | Status.TILT_LOST
)
