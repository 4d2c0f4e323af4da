"""Prints frimgpu's error budget beside that of TIPTOP's engine, P3, for some of TIPTOP's files.

pip install astro-p3; python scripts/tiptop_peer.py MAVIS.ini MUSE_LTAO.ini

The terms are in nm RMS without tilt, toward the target nearest to the axis.
"""

import math
import sys
from dataclasses import replace

import numpy as np
from p3.aoSystem.fourierModel import fourierModel

import frimgpu
from frimgpu.tomography.budget import budget_of

TERMS = "tomography", "noise", "aliasing", "fitting", "delay"


def show(label, terms):
    together = math.hypot(*(terms.get(name, 0) for name in TERMS[:-1]))
    cells = (f"{terms[name]:.0f}" if name in terms else "-" for name in TERMS)
    print(f"| {label} |", " | ".join(cells), f"| {together:.0f} |")


def show_ours(label, system, target):
    to_nm = system.wavelength * 1e9 / math.tau
    show(label, {n: to_nm * each[target] ** 0.5 for n, each in budget_of(system)._asdict().items()})


if __name__ == "__main__":
    print("| |", " | ".join(TERMS), "| without the delay |")
    for path in sys.argv[1:]:
        system = frimgpu.load_system(path)
        middle = np.hypot(*system.targets.T).argmin()
        show_ours(f"{system.name}, frimgpu", system, middle)
        p3 = fourierModel(
            path, calcPSF=False, display=False, getErrorBreakDown=True, TiltFilter=True
        )
        theirs = p3.wfeTomo, p3.wfeN, p3.wfeAl, p3.wfeFit, p3.wfeS
        picked = (np.broadcast_to(each, len(system.targets))[middle] for each in theirs)
        show("P3", dict(zip(TERMS, picked, strict=True)))

        # P3 lets a loop average the noise, by a factor that depends on the delay alone.
        averaging = min(0.8, 0.4 + p3.ao.rtc.holoop["delay"] / 7.5)
        stated = float(np.mean(p3.ao.wfs.processing.noiseVar)) ** 0.5
        stated *= system.science_wavelength / system.wavelength
        print(f"A slope's noise is {float(system.stars[0].noise):.2f} rad, and P3's {stated:.2f}.")
        noise = averaging * stated
        stars = [replace(s, noise=noise) if s.height < math.inf else s for s in system.stars]
        show_ours("frimgpu, with P3's averaged noise", replace(system, stars=stars), middle)
        stars = [replace(star, height=math.inf) for star in stars]
        show_ours("and with no cone", replace(system, stars=stars), middle)
