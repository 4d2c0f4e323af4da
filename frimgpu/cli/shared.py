"""Options that several commands take."""

from pathlib import Path

import click

from frimgpu.backends import BACKENDS

FILE = click.Path(path_type=Path)
DTYPES = click.Choice(["float32", "float64"])
BACKEND_NAMES = click.Choice(["auto", *BACKENDS])

output = click.option("-o", "--output", type=FILE, required=True, help=".fits, .npz, .h5 or .npy.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace an existing output.")
backend = click.option(
    "--backend", type=BACKEND_NAMES, default="auto", help="auto takes the first that works."
)
outer_scale = click.option(
    "--outer-scale", type=float, help="In the unit of the pitch. Without it the law is Kolmogorov."
)
