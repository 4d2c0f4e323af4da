"""Runs one of OOPAO's closed-loop tutorials as it is, and then with frimgpu for its controller.

python scripts/loops/oopao_file.py FILE [--sensor wfs --mirror dm --error wfe_residual_SRC]

The tutorial runs up to the end of its loop, with no pictures. In that loop the line that sets the
mirror's `coefs` is swapped. It prints the mean of the tutorial's own record of the wavefront error
over the last two thirds of the frames. Read a tutorial first: this runs whatever it holds.
"""

import argparse
import ast
import collections
import contextlib
import io
import os
import re
import sys
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np

from frimgpu.adapters.oopao import OopaoLoop, OopaoTomography


class Control:
    """It takes the tutorial's objects at its first step, and keeps the tutorial's delay."""

    def __init__(self, names, arguments):
        self._names = names
        self._arguments = arguments
        self._loop = None

    def step(self):
        names, arguments = self._names, self._arguments
        wfs, dm = names[arguments.sensor], names[arguments.mirror]
        is_tomographic = wfs.src.tag == "asterism"
        if self._loop is None:
            delay = int(arguments.delay) if arguments.delay.isdigit() else names[arguments.delay]
            self._signals = collections.deque([np.nan * wfs.signal] * delay, delay)
            if is_tomographic:
                self._loop = OopaoTomography([wfs], [dm], names["atm"], delay=delay)
            else:
                self._loop = OopaoLoop(wfs, dm, names["atm"], delay=delay)
        self._signals.append(wfs.signal.copy())
        return (
            self._loop.step([self._signals[0]])[0]
            if is_tomographic
            else self._loop.step(self._signals[0])
        )


def residual(arguments, with_frimgpu):
    text = Path(arguments.file).read_text()
    text = re.sub(r"(?m)^(nLoop|n_loop|param\['nLoop'\]) *=.*", rf"\1 = {arguments.frames}", text)
    text = re.sub(r"(?m)^display *=.*", "display = False", text)
    tree = ast.parse(text)
    loops = [
        n
        for n, node in enumerate(tree.body)
        if isinstance(node, ast.For)
        and "oop" in ast.unparse(node.iter)
        and arguments.sensor in ast.unparse(node)
    ]
    tree.body = tree.body[: loops[0] + 1]
    for node in ast.walk(tree.body[-1]) if with_frimgpu else ():
        if (
            isinstance(node, ast.Assign)
            and ast.unparse(node.targets[0]) == f"{arguments.mirror}.coefs"
        ):
            node.value = ast.parse("frimgpu_control.step()", mode="eval").body
    names = {"__file__": arguments.file, "__name__": "__main__"}
    names["frimgpu_control"] = Control(names, arguments)
    np.random.seed(0)  # noqa: NPY002  # the tutorials draw their winds from the global generator
    with (
        contextlib.redirect_stdout(io.StringIO()),
        mock.patch.multiple(plt, show=mock.DEFAULT, pause=mock.DEFAULT),
    ):
        exec(compile(ast.fix_missing_locations(tree), arguments.file, "exec"), names)
    plt.close("all")
    return np.mean(names[arguments.error][arguments.frames // 3 : arguments.frames])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=os.path.abspath)
    parser.add_argument("--sensor", default="wfs")
    parser.add_argument("--mirror", default="dm")
    parser.add_argument("--delay", default="frame_delay", help="in frames, or its name")
    parser.add_argument("--error", default="wfe_residual_SRC")
    parser.add_argument("--frames", type=int, default=120)
    parser.add_argument("--only", choices=["OOPAO", "frimgpu"])
    arguments = parser.parse_args()
    sys.path.insert(0, os.path.dirname(arguments.file))
    plt.switch_backend("agg")
    for name in [arguments.only] if arguments.only else ["frimgpu", "OOPAO"]:
        print(f"{name}: {residual(arguments, with_frimgpu=name == 'frimgpu'):.0f} nm", flush=True)


if __name__ == "__main__":
    main()
