"""Stand-ins for the calibration data that SPECULA's parameter files name, but do not come with."""

import numpy as np
import specula
from scipy import linalg, ndimage

specula.init(-1, precision=1)

from specula.data_objects.ifunc import IFunc
from specula.data_objects.pupdata import PupData
from specula.data_objects.subap_data import SubapData

from frimgpu.adapters._placement import Placement
from frimgpu.operators.rebinning import rebinned

ELT_OBSTRUCTION = 0.283


def of_class(config, *names):
    return {key: part for key, part in config.items() if part["class"] in names}


def source_of(part, name):
    return part["inputs"][name].split(".")[0]


def disc(side, diameter, obstruction=0.0):
    radius = np.hypot(*(np.indices((side, side)) - (side - 1) / 2)) * 2 / diameter
    return (radius <= 1) & (radius >= obstruction)


def karhunen_loeve(lit, count):
    """(count, lit pixels), each of unit RMS, from three times as many smooth actuators."""
    pitch = np.sqrt(lit.sum() / (3 * count))
    along = np.arange(-pitch, len(lit) + pitch, pitch)
    places = np.stack(np.meshgrid(along, along), -1).reshape(-1, 2)
    distances = ndimage.distance_transform_edt(~lit)[
        tuple(places.clip(0, len(lit) - 1).astype(int).T)
    ]
    places = places[distances < pitch]
    pixels = np.argwhere(lit)
    shapes = np.exp(-sum((places[:, n, None] - pixels[:, n]) ** 2 for n in (0, 1)) / pitch**2 / 2)
    shapes = np.vstack([pixels.T, shapes]).astype("f4")
    shapes -= shapes.mean(axis=1, keepdims=True)
    strengths, axes = np.linalg.eigh(shapes[2:].astype(float) @ shapes[2:].T)
    is_sound = strengths > 1e-6 * strengths.max()
    basis = (axes[:, is_sound] / np.sqrt(strengths[is_sound])).T.astype("f4") @ shapes[2:]
    tilts = np.linalg.qr(shapes[:2].T)[0].T
    basis -= basis @ tilts.T @ tilts
    images = np.zeros((len(basis), *lit.shape), "f4")
    images[:, lit] = basis
    frequencies = np.hypot(
        *np.meshgrid(np.fft.rfftfreq(2 * len(lit)), np.fft.fftfreq(2 * len(lit)))
    )
    spectrum = (frequencies**2 + (0.25 / len(lit)) ** 2) ** (-11 / 6)
    size = (2 * len(lit),) * 2
    blurred = [
        np.fft.irfft2(np.fft.rfft2(each, size) * spectrum)[: len(lit), : len(lit)][lit]
        for each in images
    ]
    modes = linalg.eigh(basis @ np.transpose(blurred))[1][:, ::-1][:, : count - 2].T @ basis
    return np.vstack([tilts, modes]) * np.sqrt(lit.sum())


def pupil_images(pyramid, pupil):
    """The pixels that are a third lit, in the order of SPECULA's own search."""
    size, apart, side = (round(pyramid[n]) for n in ("pup_diam", "pup_dist", "output_resolution"))
    y, x = np.nonzero(rebinned(pupil, (size, size)) > 0.3)
    first = (side - apart - size) // 2 + apart * np.array([[0, 1], [0, 0], [1, 0], [1, 1]])
    return PupData(
        (y[:, None] + first[:, 0]) * side + x[:, None] + first[:, 1], framesize=[side] * 2
    )


def make_stand_ins(config, folder):
    main = config["main"]
    main["root_dir"] = str(folder)
    side = main["pixel_pupil"]
    for kind in ("subapdata", "ifunc", "pupils", "slopenulls"):
        (folder / kind).mkdir()
    (stop,) = of_class(config, "Pupilstop").values()
    if stop.pop("tag", None):
        stop |= {"simul_params_ref": "main", "obs_diam": ELT_OBSTRUCTION}
    pupil = disc(side, side * stop.get("mask_diam", 1), stop.get("obs_diam", 0))

    for name, slopec in of_class(config, "ShSlopec").items():
        sh = config[source_of(config[source_of(slopec, "in_pixels")], "in_i")]
        size, pixels = sh["subap_on_diameter"], sh["subap_npx"]
        light = Placement(-sh.get("rotAnglePhInDeg", 0)).view_of(pupil, side, side / 2)
        x, y = np.nonzero(rebinned(light, (size, size)).T >= 0.5)
        detector = np.arange((size * pixels) ** 2).reshape(size, pixels, size, pixels)[y, :, x]
        SubapData(detector.reshape(len(y), -1), y * size + x, size, size).save(
            folder / "subapdata" / f"{name}.fits"
        )
        slopec["subapdata_object"] = name
        slopec.pop("sn_object", None)
        if filtered := slopec.pop("filtmat_data", None):
            modes = np.array(
                [
                    np.r_[x * 0 + 1, y * 0],
                    np.r_[x * 0, y * 0 + 1],
                    np.r_[x - x.mean(), y - y.mean()],
                ]
            )
            modes = modes[: 3 if "_3_" in filtered else 2]
            slopec["filtmat"] = [modes.T.tolist(), np.linalg.pinv(modes).tolist()]

    for name, slopec in of_class(config, "PyrSlopec").items():
        pyramid = config[source_of(config[source_of(slopec, "in_pixels")], "in_i")]
        pupil_images(pyramid, pupil).save(folder / "pupils" / f"{name}.fits")
        slopec["pupdata_object"] = name
        slopec.pop("sn_object", None)

    widest = max(source["polar_coordinates"][0] for source in of_class(config, "Source").values())
    for name, dm in of_class(config, "DM").items():
        if "type_str" not in dm:
            margin = (
                int(np.ceil(dm["height"] * np.radians(widest / 3600) / main["pixel_pitch"])) + 2
            )
            width = side + 2 * margin * bool(dm["height"])
            lit = disc(width, width) if dm["height"] else disc(side, side)
            IFunc(karhunen_loeve(lit, dm.get("nmodes", 4519)), mask=lit.astype("f4")).save(
                folder / "ifunc" / f"{name}.fits"
            )
            for key in ("ifunc_ref", "m2c_ref", "m2c_object"):
                dm.pop(key, None)
            dm["ifunc_object"] = name
    # A sodium layer of two peaks, in place of the measured profile.
    heights = np.linspace(84e3, 98e3, 29)
    density = np.exp(-(((heights - 89e3) / 3e3) ** 2)) + np.exp(-(((heights - 94e3) / 2e3) ** 2))
    for name, values in ("sodium_altitude", heights), ("sodium_intensity", density / density.sum()):
        if name in config:
            config[name] = {"class": "WaveGenerator", "constant": values.tolist()}
    (air,) = of_class(config, "AtmoEvolution").values()
    air |= {"fov": 2 * widest + 4, "pixel_phasescreens": 1024}
