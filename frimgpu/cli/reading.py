"""The flags that say how to read a file of slopes."""

from collections.abc import Callable

from click import Choice, option

from frimgpu.cli import shared
from frimgpu.cli.groups import group
from frimgpu.common.signatures import defaults_of
from frimgpu.reading.options import FRAME_AXES, LAYOUTS, ORDERS
from frimgpu.reading.slopes.masks import mask_from_pupil
from frimgpu.reading.units import UNITS

_FILL = defaults_of(mask_from_pupil)["fill"]


def where_the_slopes_are(*more: Callable) -> Callable:
    return group(
        "Where the slopes are",
        option(
            "--dataset", help="The name or FITS extension of the slopes, or X,Y for two arrays."
        ),
        option(
            "--sensor",
            help="The sensor's name or number in an AOT or soapy file. With --system, give a list.",
        ),
        option(
            "--y-slopes",
            type=shared.FILE,
            help="The file of y slopes, if the input holds only the x slopes.",
        ),
        *more,
    )


valid_subapertures = group(
    "Valid subapertures",
    option(
        "--mask",
        help='The valid subapertures: "annulus", "nan", or a file with 0 and 1, with slope '
        "indices, or with a pupil image.",
    ),
    option(
        "--subapertures",
        type=int,
        help="The number of subapertures across an annulus or a pupil image.",
    ),
    option(
        "--obstruction",
        type=float,
        help="The annulus's central obstruction, as a fraction of its diameter.",
    ),
    option(
        "--fill",
        type=float,
        help=f"The least lit share of a valid subaperture in a pupil image. [default: {_FILL}]",
    ),
)
order_and_signs = group(
    "Order and signs",
    option(
        "--layout",
        type=Choice(LAYOUTS),
        help="How a frame is stored: as two maps, as all x then all y, or as x y x y.",
    ),
    option(
        "--order",
        type=Choice(ORDERS),
        help="Whether subapertures go row by row or column by column.",
    ),
    option(
        "--frames-axis",
        type=Choice(FRAME_AXES),
        help="Which axis counts the frames, if the shape cannot tell.",
    ),
    option("--swap-xy", is_flag=True, help="The file has y slopes first."),
    option("--flip-x", is_flag=True, help="Reverse the sign of the x slopes."),
    option("--flip-y", is_flag=True, help="Reverse the sign of the y slopes."),
    option("--turn", type=float, help="Rotate each slope by this many degrees, from x toward y."),
    option(
        "--reference",
        help='Subtract these reference slopes, in the input\'s units: a file, or "own" for the '
        "input's.",
    ),
    option(
        "--y-reference",
        type=shared.FILE,
        help="The file of y reference slopes, if --reference holds only x.",
    ),
)
units = group(
    "Units",
    option(
        "--units",
        help=f"The unit of the slopes: {', '.join(UNITS)}, or any other angle. Angles need the "
        "wavelength and the pitch.",
    ),
    option(
        "--scale",
        type=float,
        help="The factor that turns the slopes into radians across a subaperture.",
    ),
    option(
        "--optical-gain",
        type=float,
        help="The sensor gives this many times the true slopes, which are divided by it.",
    ),
    option("--wavelength", type=float, help="The sensing wavelength, in metres."),
    option(
        "--pitch",
        type=float,
        help="The width of a subaperture, in metres, if the file does not say.",
    ),
    option("--plate-scale", type=float, help="The plate scale, in arcseconds per pixel."),
    option("--pixel-size", type=float, help="The size of a detector pixel, in metres."),
    option("--focal-length", type=float, help="The focal length of a lenslet, in metres."),
)
keep_zeros = option(
    "--keep-zeros", is_flag=True, help="Take slopes of exactly zero as measured, not lost."
)


def closed_loops(*first: Callable) -> Callable:
    return group(
        "Closed loops",
        *first,
        option(
            "--commands",
            multiple=True,
            help="The mirror's commands (frames, actuators): a file, or a name in the input. "
            "Repeat it for each mirror.",
        ),
        option(
            "--interaction-matrix",
            multiple=True,
            help="The matrix (slopes, actuators) in the slopes' unit: a file, or a name in the "
            "input. Repeat it for each mirror.",
        ),
        option(
            "--delay",
            type=float,
            help="The frames from a row of commands to the first slopes that show it. "
            "[default: the file's]",
        ),
        option(
            "--flat",
            multiple=True,
            help='The commands at which the mirror is flat: a file, a name in the input, "mean" or '
            '"zero".',
        ),
        option(
            "--mirror-sign",
            type=int,
            help="1 if the mirror adds matrix x commands to the slopes, and -1 if it subtracts "
            "that. By default it is found from the data.",
        ),
    )
