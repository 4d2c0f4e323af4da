"""Runs one of soapy's configuration files with its own reconstructor, and then with frimgpu.

python scripts/loops/soapy_file.py FILE [--shrink 3] [--frames 150] [--only frimgpu]

It prints the mean wavefront error at the science cameras over the last two thirds of the frames.
"""

import argparse
import contextlib
import io
import time

import numpy as np
import soapy


def mend_zoom():
    """soapy 0.15's zoom returns nothing for a complex field, which stops every laser's uplink."""
    real_zoom = soapy.interp.zoom

    def zoom(array, size, order=3):
        if np.iscomplexobj(array):
            return real_zoom(array.real, size, order) + 1j * real_zoom(array.imag, size, order)
        return real_zoom(array, size, order)

    soapy.interp.zoom = zoom


def shrink(config, factor):
    """A smaller telescope with the same subapertures and actuators, and the same beam overlap."""
    across = max(wfs.nxSubaps for wfs in config.wfss)
    scale = round(across / factor) / across
    config.sim.pupilSize = round(config.sim.pupilSize * scale)
    config.tel.telDiam *= scale
    config.tel.obsDiam *= scale
    for wfs in config.wfss:
        wfs.nxSubaps = round(wfs.nxSubaps * scale)
        wfs.GSPosition = np.multiply(wfs.GSPosition, scale)
    for dm in config.dms:
        dm.diameter = None if dm.diameter is None else dm.diameter * scale
        if dm.type != "TT":
            dm.nxActuators = round((dm.nxActuators - 1) * scale) + 1


def residual(arguments, with_frimgpu):
    sim = soapy.Sim(arguments.file)
    config = sim.config
    config.sim.simName = None  # so that nothing is saved
    config.sim.threads = 1
    config.sim.verbosity = 0
    config.sim.nIters = arguments.frames
    config.atmos.randomSeed = arguments.seed
    for part in [*config.wfss, *config.scis, *(wfs.lgs for wfs in config.wfss if wfs.lgs)]:
        part.fftwFlag = "FFTW_ESTIMATE"
    if arguments.shrink != 1:
        shrink(config, arguments.shrink)
    if with_frimgpu:
        config.recon.type = "FrimReconstructor"
        config.recon.loadModule = "frimgpu.adapters.soapy"
    sim.aoinit()
    start = time.perf_counter()
    sim.makeIMat(forceNew=True)
    set_up = time.perf_counter() - start
    sim.atmos.__init__(config)  # soapy's calibration may have moved the screens
    for _ in range(arguments.frames):
        sim.loopFrame()
    return sim.WFE[:, arguments.frames // 3 :].mean(), set_up


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--shrink", type=float, default=1)
    parser.add_argument("--frames", type=int, default=150)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=["soapy", "frimgpu"])
    arguments = parser.parse_args()
    mend_zoom()
    for name in [arguments.only] if arguments.only else ["soapy", "frimgpu"]:
        with contextlib.redirect_stdout(io.StringIO()):
            nanometres, seconds = residual(arguments, with_frimgpu=name == "frimgpu")
        print(f"{name}: {nanometres:.0f} nm, after {seconds:.1f} s of set-up", flush=True)


if __name__ == "__main__":
    main()
