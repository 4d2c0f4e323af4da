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
        option("--dataset", help="Name or FITS extension of the slopes, or X,Y for two arrays."),
        option("--sensor", help="Name or number in an AOT or soapy file; with --system, a list."),
        option("--y-slopes", type=shared.FILE, help="The y slopes, if the input holds only x."),
        *more,
    )


valid_subapertures = group(
    "Valid subapertures",
    option("--mask", help='A file (0/1, slope indices or a pupil image), "annulus" or "nan".'),
    option("--subapertures", type=int, help="Across an annulus or a pupil image."),
    option("--obstruction", type=float, help="Of an annulus, as a fraction of its diameter."),
    option(
        "--fill",
        type=float,
        help=f"Least lit share of a subaperture in a pupil image. [default: {_FILL}]",
    ),
)
order_and_signs = group(
    "Order and signs",
    option("--layout", type=Choice(LAYOUTS), help="Maps, all x then all y, or x y x y."),
    option(
        "--order",
        type=Choice(ORDERS),
        help="Whether subapertures go row by row or column by column.",
    ),
    option(
        "--frames-axis",
        type=Choice(FRAME_AXES),
        help="Where the frames are, if the shape cannot tell.",
    ),
    option("--swap-xy", is_flag=True, help="The file has y slopes first."),
    option("--flip-x", is_flag=True, help="Reverse the sign of the x slopes."),
    option("--flip-y", is_flag=True, help="Reverse the sign of the y slopes."),
    option("--turn", type=float, help="Turn each slope by these degrees, from x toward y."),
    option("--reference", help='Slopes to subtract, in the input\'s units: a file, or "own".'),
    option("--y-reference", type=shared.FILE, help="The y reference, if --reference holds only x."),
)
units = group(
    "Units",
    option(
        "--units",
        help=f"Of the slopes: {', '.join(UNITS)}, or any other angle. "
        "Angles need the wavelength and pitch.",
    ),
    option("--scale", type=float, help="Multiplies the slopes into radians across a subaperture."),
    option("--wavelength", type=float, help="Of the sensor, in metres."),
    option(
        "--pitch", type=float, help="Width of a subaperture, in metres, if the file does not say."
    ),
    option("--plate-scale", type=float, help="Arcseconds a pixel."),
    option("--pixel-size", type=float, help="Of the detector, in metres."),
    option("--focal-length", type=float, help="Of a lenslet, in metres."),
)
keep_zeros = option(
    "--keep-zeros", is_flag=True, help="Take slopes of exactly zero as measured, not lost."
)


def closed_loops(*first: Callable) -> Callable:
    return group(
        "Closed loops",
        *first,
        option("--commands", help="(frames, actuators): a file, or a name in the input."),
        option("--interaction-matrix", help="(slopes, actuators), in the slopes' unit; likewise."),
        option("--delay", type=float, help="In frames. [default: the file's, or else 2]"),
    )
