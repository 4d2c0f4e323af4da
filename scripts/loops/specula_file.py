"""Runs one of SPECULA's parameter files with a least-squares integrator, and then with frimgpu.

python scripts/loops/specula_file.py FILE [--shrink 4] [--frames 90] [--only frimgpu]

It keeps the file's atmosphere, stars, sensors, cameras, centroiding, mirrors and latency. The
calibration data get stand-ins: a round pupil, half-lit subapertures, Karhunen-Loève modes and plain
filters. SPECULA's own Modalrec and Integrator run on all sensors together, from pushed modes, at
the file's gain and at the best of a few cut-offs. It prints the mean wavefront error on the axis
over the last two thirds of the frames.
"""

import argparse
import copy
import tempfile
from pathlib import Path

import numpy as np
import specula
import yaml
from scipy import sparse
from specula_stand_ins import make_stand_ins, of_class, source_of

specula.init(-1, precision=1)

from specula.data_objects.recmat import Recmat
from specula.data_objects.slopes import Slopes
from specula.simul import Simul

OPTICS = "SimulParams", "Source", "Pupilstop", "AtmoEvolution", "AtmoPropagation", "DM"
SENSING = "LaserLaunchTelescope", "SH", "CCD", "ShSlopec", "ModulatedPyramid", "PyrSlopec"
SLOPECS = "ShSlopec", "PyrSlopec"
WEATHER = "seeing", "wind_speed", "wind_direction", "sodium_altitude", "sodium_intensity"
STROKE = 20.0  # nm, of a mode's push
CUTOFFS = 0.003, 0.03


def read(path):
    """The file's optics and weather, with the gain and the delay of its main integrator."""
    whole = yaml.safe_load(Path(path).read_text())
    integrators = of_class(whole, "Integrator").values()
    gains = [
        np.max(part.get("int_gain", 0))
        for part in integrators
        if np.sum(part.get("n_modes", 99)) > 10
    ]
    gains += [float(part["int_gain_data"][1:5]) for part in integrators if "int_gain_data" in part]
    delay = max((part.get("delay", 0) for part in integrators), default=0)
    config = {k: v for k, v in whole.items() if v["class"] in OPTICS + SENSING or k in WEATHER}
    # A mirror that no controller drives is a disturbance, from a file that is not there.
    config = {k: v for k, v in config.items() if not k.startswith(("dm_", "dm4"))}
    (path,) = of_class(config, "AtmoPropagation").values()
    layers = [each.replace("_ctrl.out_layer", "") for each in path["inputs"]["common_layer_list"]]
    path["inputs"]["common_layer_list"] = [each for each in layers if each.split(".")[0] in config]
    for part in config.values():
        part.pop("outputs", None)
        part.pop("target_device_idx", None)
    config["main"]["display_server"] = False
    config["science"] = {
        "class": "Source",
        "polar_coordinates": [0, 0],
        "magnitude": 8,
        "wavelengthInNm": 750,
    }
    path["source_dict_ref"].append("science")
    return config, max(gains, default=0) or 0.25, delay


def shrink(config, factor):
    """A smaller telescope with the same subapertures and actuators, and the same beam overlap."""
    main = config["main"]
    pyramids = of_class(config, "ModulatedPyramid").values()
    widths = [sh["subap_on_diameter"] for sh in of_class(config, "SH").values()]
    across = max(widths + [each["pup_diam"] for each in pyramids])
    scale = round(across / factor) / across
    main["pixel_pupil"] = 2 * round(main["pixel_pupil"] * scale / 2)
    for camera in of_class(config, "CCD").values():
        sh = config[source_of(camera, "in_i")]
        if sh in pyramids:
            sh["pup_diam"] = round(across * scale)
            sh["pup_dist"] = sh["pup_diam"] + 4 + sh["pup_diam"] % 2
            sh["output_resolution"] = 2 * sh["pup_dist"] + 4
            camera["size"] = [sh["output_resolution"]] * 2
        elif sh["subap_on_diameter"] == across:
            sh["subap_on_diameter"] = round(across * scale)
            camera["size"] = [sh["subap_on_diameter"] * sh["subap_npx"]] * 2
        else:  # as many lenslets, each smaller, with the same pixels to a spot and the same light
            sh["sensor_pxscale"] /= scale
            sh["subap_wanted_fov"] /= scale
            sh["subap_on_diameter"] = min(sh["subap_on_diameter"], round(across * scale) // 3)
            camera["size"] = [sh["subap_on_diameter"] * sh["subap_npx"]] * 2
            camera["bandw"] /= scale**2
    for source in of_class(config, "Source").values():
        source["polar_coordinates"][0] *= scale
    for launcher in of_class(config, "LaserLaunchTelescope").values():
        launcher["tel_position"] = [scale * each for each in launcher.get("tel_position", [])]
    for dm in of_class(config, "DM").values():
        dm["nmodes"] = max(round(dm.get("nmodes", 4519) * scale**2), 20)


def with_frimgpu(config, delay, gain, may_be_single=True):
    """The file with FrimTomography for its controller, or FrimController if that is enough."""
    config = copy.deepcopy(config)
    config["main"]["add_modules"] = ["frimgpu.adapters.specula"]
    slopecs = list(of_class(config, *SLOPECS))
    cameras = [source_of(config[name], "in_pixels") for name in slopecs]
    sensors = [source_of(config[name], "in_i") for name in cameras]
    sources = [config[name]["inputs"]["in_ef"].split(".out_")[1][:-3] for name in sensors]
    dms = list(of_class(config, "DM"))
    r0 = 0.976 * 500e-9 / np.radians(np.ravel(config["seeing"]["constant"])[0] / 3600)
    config["control"] = {
        "class": "FrimTomography",
        "sh_dict_ref": sensors,
        "slopec_dict_ref": slopecs,
        "source_dict_ref": sources,
        "ccd_dict_ref": cameras,
        "dm_dict_ref": dms,
        "atmo_ref": next(iter(of_class(config, "AtmoEvolution"))),
        "pupilstop_ref": next(iter(of_class(config, "Pupilstop"))),
        "r0": float(r0),
        "options": {"delay": delay + 1} | ({"gain": gain} if gain else {}),
        "inputs": {"in_slopes_list": [f"{name}.out_slopes" for name in slopecs]},
    }
    for n, name in enumerate(dms):
        config[name]["inputs"]["in_command"] = f"control.out_comm_{n}"
    if may_be_single and len(slopecs) == len(dms) == 1:
        shared = {key: config["control"][key] for key in ("r0", "options", "pupilstop_ref")}
        config["control"] = shared | {
            "class": "FrimController",
            "sh_ref": sensors[0],
            "slopec_ref": slopecs[0],
            "dm_ref": dms[0],
            "inputs": {"in_slopes": f"{slopecs[0]}.out_slopes"},
        }
        config[dms[0]]["inputs"]["in_command"] = "control.out_comm"
    return config


def started(config):
    """The simulation after its first step."""
    path = Path(config["main"]["root_dir"], "run.yml")
    path.write_text(yaml.safe_dump(config, sort_keys=False))
    simul = Simul(str(path), speed_report=False, log_level="error")
    simul.run(end_time=config["main"]["time_step"])
    return simul


def residual(config, frames):
    simul = started(config)
    field = simul.objs[next(iter(of_class(config, "AtmoPropagation")))].outputs["out_science_ef"]
    errors = []
    for _ in range(frames):
        simul.loop.iter()
        if (optimiser := simul.objs.get("optimiser")) and optimiser.optimization_done:
            optimiser.iir_filter_data.set_gain(optimiser.optimized_gain.value)
        errors.append(field.phaseInNm[field.A > 0.5].std())
    return np.mean(errors[frames // 3 :])


def mode_counts(config):
    return {
        name: dm["nmodes"] - dm.get("start_mode", 0) for name, dm in of_class(config, "DM").items()
    }


def calibrated(config):
    """(slopes, modes) by pushing each mode with no turbulence or noise, and the slopes' filter."""
    config = copy.deepcopy(config)
    (path,) = of_class(config, "AtmoPropagation").values()
    layers = [each.removesuffix(":-1") for each in path["inputs"]["common_layer_list"]]
    path["inputs"] = {"common_layer_list": layers}
    del config[next(iter(of_class(config, "AtmoEvolution")))]
    for camera in of_class(config, "CCD").values():
        camera["bandw"] *= camera["dt"] / config["main"]["time_step"]
        camera |= {key: False for key in camera if key.endswith("_noise")}
        camera["dt"] = config["main"]["time_step"]
    for name, count in mode_counts(config).items():
        config[f"push_{name}"] = {"class": "WaveGenerator", "constant": [0.0] * count}
        config[name]["inputs"]["in_command"] = f"push_{name}.output"
    for slopec in of_class(config, "ShSlopec").values():
        slopec.pop("weight_int_pixel_dt", None)
    simul = started(config)
    slopecs = [simul.objs[name] for name in of_class(config, *SLOPECS)]

    def measure():
        simul.loop.iter()
        return np.concatenate([each.slopes.slopes for each in slopecs])

    flat = measure()
    columns = []
    for name, count in mode_counts(config).items():
        push = simul.objs[f"push_{name}"].constant
        for mode in range(count):
            push[mode] = -STROKE
            columns.append((measure() - flat) / STROKE)
            push[mode] = 0
    if of_class(config, "PyrSlopec"):
        Slopes(slopes=flat).save(str(Path(config["main"]["root_dir"], "slopenulls", "flat.fits")))
        return np.transpose(columns), sparse.eye_array(len(flat))
    return np.transpose(columns), weighting(config, simul.objs)


def weighting(config, objects):
    """To angles, weighted by each lenslet's width. Lasers lose their tilt to any natural star."""
    blocks = []
    heights = []
    for name, slopec in of_class(config, "ShSlopec").items():
        sensor = source_of(config[source_of(slopec, "in_pixels")], "in_i")
        heights.append(objects[config[sensor]["inputs"]["in_ef"].split(".out_")[1][:-3]].height)
        sh = objects[sensor]
        blocks.append(
            np.eye(objects[name].nsubaps()) * sh.subap_real_fov_arcsec / sh.subap_on_diameter
        )
    for block, height in zip(blocks, heights, strict=True):
        if height < max(heights) == np.inf:
            block -= block.mean(axis=0)
    return sparse.block_diag([block for block in blocks for _ in "xy"], format="csr")


def with_integrator(config, matrix, gain, delay):
    config = copy.deepcopy(config)
    folder = Path(config["main"]["root_dir"], "rec")
    folder.mkdir(exist_ok=True)
    Recmat(matrix.astype("f4")).save(str(folder / "own.fits"), overwrite=True)
    slopes = [f"{name}.out_slopes" for name in of_class(config, *SLOPECS)]
    for slopec in of_class(config, "PyrSlopec").values():
        slopec["sn_object"] = "flat"
    config["modes"] = {
        "class": "Modalrec",
        "recmat_object": "own",
        "inputs": {"in_slopes_list": slopes},
    }
    config["control"] = {
        "class": "Integrator",
        "int_gain": [float(gain)],
        "n_modes": [len(matrix)],
        "delay": delay,
        "inputs": {"delta_comm": "modes.out_modes"},
    }
    start = 0
    for name, count in mode_counts(config).items():
        config[f"for_{name}"] = {
            "class": "BaseSlicer",
            "slice_args": [start, start + count],
            "inputs": {"in_value": "control.out_comm"},
        }
        config[name]["inputs"]["in_command"] = f"for_{name}.out_value"
        start += count
    return config


def with_optimiser(config):
    """Let SPECULA's GainOptimizer set the integrator's modal gains, every 100 frames."""
    config = copy.deepcopy(config)
    control = config["control"]
    (gain,), (modes,) = control.pop("int_gain"), control.pop("n_modes")
    control |= {"class": "IirFilter", "iir_filter_data_ref": "filters"}
    config["filters"] = {
        "class": "IirFilterData",
        "ordnum": [2] * modes,
        "ordden": [2] * modes,
        "num": [[0.0, gain] for _ in range(modes)],
        "den": [[-1.0, 1.0] for _ in range(modes)],
    }
    config["optimiser"] = {
        "class": "GainOptimizer",
        "simul_params_ref": "main",
        "iir_filter_data_ref": "filters",
        "opt_dt": 100 * config["main"]["time_step"],
        "delay": control["delay"] + 1,
        "inputs": {"delta_comm": "modes.out_modes", "out_comm": "control.out_comm"},
    }
    return config


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--shrink", type=float, default=1)
    parser.add_argument("--frames", type=int, default=90)
    parser.add_argument("--modes", type=int, help="of the mirror, if only its data would tell")
    parser.add_argument("--gain", type=float, help="frimgpu's, if not its default")
    parser.add_argument("--optimiser", action="store_true", help="also run SPECULA's GainOptimizer")
    parser.add_argument("--only", choices=["specula", "frimgpu"])
    arguments = parser.parse_args()
    config, gain, delay = read(arguments.file)
    for dm in of_class(config, "DM").values() if arguments.modes else ():
        dm["nmodes"] = arguments.modes
    if arguments.shrink != 1:
        shrink(config, arguments.shrink)
    with tempfile.TemporaryDirectory() as folder:
        make_stand_ins(config, Path(folder))
        if arguments.only != "specula":
            error = residual(with_frimgpu(config, delay, arguments.gain), arguments.frames)
            print(f"frimgpu: {error:.0f} nm", flush=True)
        if arguments.only != "frimgpu":
            response, weights = calibrated(config)
            matrices = [np.linalg.pinv(weights @ response, cutoff) @ weights for cutoff in CUTOFFS]
            errors = [
                residual(with_integrator(config, each, gain, delay), arguments.frames)
                for each in matrices
            ]
            print(f"SPECULA: {min(errors):.0f} nm at gain {gain:g}, the best of {np.round(errors)}")
            if arguments.optimiser:
                best = with_integrator(config, matrices[np.argmin(errors)], gain, delay)
                print(
                    f"with its optimiser: {residual(with_optimiser(best), arguments.frames):.0f} nm"
                )


if __name__ == "__main__":
    main()
