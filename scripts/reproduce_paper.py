"""Redraw the results of Thiébaut & Tallon (2010), and print the figures in docs/paper.md."""

from pathlib import Path

import click
import numpy as np
from matplotlib.figure import Figure

import frimgpu
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.operators.fried import fried

LAW = frimgpu.Kolmogorov(1.0)
STYLES = {"none": "-", "jacobi": "--", "optimal": ":"}


def observe(size, noise, frames):
    """As in the paper: screens from K on its own grid, and a pupil with a 1/3 obstruction."""
    random = np.random.default_rng(size)
    screens = frimgpu.FractalOperator(size, LAW).apply(
        random.normal(size=(frames, size + 1, size + 1))
    )
    return screens, fried(screens) + noise * random.normal(size=(frames, 2, size, size))


def descent(size, noise, frames, counts, **solver):
    """Error variance (counts, frames) in rad²."""
    screens, slopes = observe(size, noise, frames)
    rec = frimgpu.Reconstructor(
        frimgpu.annulus(size, 1 / 3), LAW, noise, root="corners", **solver, aliasing=False
    )
    errors = []
    for part in (slice(first, first + 32) for first in range(0, frames, 32)):
        history = rec.reconstruct(slopes[part], counts[-1], history=counts).history
        errors.append(
            [frimgpu.phase_variance(w - screens[part], rec.support) for w in history.phase]
        )
    return np.concatenate(errors, axis=1)


def attainable(size, noise, frames):
    return np.median(descent(size, noise, frames, [1], preconditioner="cholesky"))


def structure_function(size, count):
    side = size + 1
    width = 2 * size + 2
    k = frimgpu.FractalOperator(size, LAW)
    random = np.random.default_rng(0)
    power = 0
    squares = 0
    for _ in range(count):
        w = k.apply(random.normal(size=(side, side)))
        power = power + abs(np.fft.rfft2(w, (width, width))) ** 2
        squares = squares + w**2
    ones = np.fft.rfft2(np.ones((side, side)), (width, width))
    sums = np.fft.irfft2(2 * (np.fft.rfft2(squares, (width, width)) * ones.conj()).real - 2 * power)
    lags = np.arange(-(size // 2), size // 2 + 1)
    measured = sums[np.ix_(lags, lags)] / np.fft.irfft2(abs(ones) ** 2)[np.ix_(lags, lags)] / count
    distance = np.hypot(lags[:, None], lags)
    law = LAW.structure_function(distance)
    radii = np.arange(1, size // 2 + 1)
    ratio = np.array(
        [np.mean(measured[ring] / law[ring]) for ring in np.rint(distance) == radii[:, None, None]]
    )

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    contours, profile, deficit = figure.subplots(1, 3)
    levels = LAW.structure_function(np.linspace(0.1, 0.5, 5) * size)
    for values, style in ((law, "solid"), (measured, "dotted")):
        contours.contour(lags, lags, values, levels, colors="k", linestyles=style)
    contours.set(
        aspect=1, xlabel="x / r0", ylabel="y / r0", title="law (solid) and screens (dotted)"
    )
    profile.loglog(radii, LAW.structure_function(radii), "k-", label="6.88 (r/r0)^(5/3)")
    profile.loglog(
        radii, ratio * LAW.structure_function(radii), "C1:", lw=2, label=f"{count} screens"
    )
    profile.set(xlabel="r / r0", ylabel="structure function (rad²)")
    profile.legend()
    deficit.semilogx(radii, ratio, "C1")
    deficit.set(xlabel="r / r0", ylabel="screens / law", ylim=(0.6, 1.1))
    deficit.grid()
    print(f"structure function over the law: {ratio.min():.2f} to {ratio.max():.2f}")
    return figure


def six_solvers(panels, frames):
    figure = Figure(figsize=(12, 3.6 * -(-len(panels) // 3)), layout="constrained")
    for number, (size, noise, most) in enumerate(panels):
        axes = figure.add_subplot(-(-len(panels) // 3), 3, number + 1)
        goal = attainable(size, noise, frames)
        counts = np.unique(np.geomspace(1, most, 40).astype(int))
        cost = {}
        for space, overhead, colour in (("phase", 4, "C0"), ("generator", 10, "C3")):
            for name, style in STYLES.items():
                run = counts[counts <= (300 if space == "generator" and name != "none" else most)]
                errors = np.median(
                    descent(size, noise, frames, run.tolist(), space=space, preconditioner=name),
                    axis=1,
                )
                operations = (overhead + (33 if name == "none" else 34) * run) * (size + 1) ** 2
                axes.loglog(
                    operations, np.sqrt(errors), style, color=colour, label=f"{space}, {name}"
                )
                near = operations[errors < 2 * goal]
                cost[space] = min(cost.get(space, np.inf), near[0] if len(near) else np.inf)
        axes.axhline(np.sqrt(goal), color="0.6", lw=0.8)
        axes.set(
            title=f"{size + 1}², noise {noise} rad", xlabel="operations", ylabel="RMS error (rad)"
        )
        print(
            f"{size + 1}², {noise} rad: "
            f"generators {cost['phase'] / cost['generator']:.0f} times faster"
        )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def iterations(sizes, frames):
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    plain, normalised = figure.subplots(1, 2)
    print(
        "| Noise | Size | Gain after 1 iteration | 2 | 6 "
        "| Error after 10 / exact | Iterations to 1.1 | Exact (rad²) |"
    )
    for noise, style in ((1.0, "-"), (0.3, "--"), (0.1, ":")):
        for number, size in enumerate(sizes):
            errors = descent(size, noise, frames, list(range(51)), preconditioner="optimal")
            median = np.median(errors, axis=1)
            relative = np.median(errors / errors[0], axis=1)
            plain.semilogy(median[:21], style, color=f"C{number}", label=f"{size}, {noise} rad")
            normalised.semilogy(relative[:21], style, color=f"C{number}")
            goal = attainable(size, noise, frames)
            enough = int(np.argmax(median < 1.1 * goal)) or "over 50"
            gains = " | ".join(f"{1 / relative[k]:.0f}" for k in (1, 2, 6))
            print(
                f"| {noise} | {size} | {gains} | {median[10] / goal:.2f} | {enough} | {goal:.3f} |"
            )
    plain.set(xlabel="iteration", ylabel="error variance (rad²)", xticks=range(0, 21, 2))
    normalised.set(
        xlabel="iteration", ylabel="error variance / initial variance", xticks=range(0, 21, 2)
    )
    figure.legend(loc="outside right center", title="size, noise")
    return figure


def against_other_estimators(size, frames):
    """On Fourier screens, so that the fractal prior has no advantage."""
    mask = frimgpu.annulus(size, 1 / 3)
    law = frimgpu.VonKarman(1.0, 100.0)
    sensor = ShackHartmann.from_mask(mask)
    s = sensor.matrix().toarray()
    points = np.argwhere(np.ones_like(sensor.support))
    covariance = (
        law.variance - law.structure_function(np.linalg.norm(points[:, None] - points, axis=-1)) / 2
    )
    print(
        "| Noise | Dense minimum variance (rad²) | frimgpu | Least squares "
        "| r0 halved | r0 doubled |"
    )
    for noise in (2.0, 1.0, 0.3, 0.1):
        data = frimgpu.simulate(mask, law, noise, frames=frames, screens="fourier", aliasing=False)
        d = sensor.pack(data.slopes)
        best = covariance @ s.T @ np.linalg.inv(s @ covariance @ s.T + noise**2 * np.eye(len(s)))
        ours = [
            frimgpu.Reconstructor(mask, frimgpu.VonKarman(r0, 100.0), noise, aliasing=False)
            .reconstruct(d)
            .phase
            for r0 in (1.0, 0.5, 2.0)
        ]
        dense, *others = (
            frimgpu.phase_variance(w.reshape(data.phase.shape) - data.phase, data.support).mean()
            for w in (d @ best.T, ours[0], d @ np.linalg.pinv(s, 1e-8).T, *ours[1:])
        )
        print(
            f"| {noise} | {dense:.3f} | "
            + " | ".join(f"{error / dense:.2f}" for error in others)
            + " |"
        )


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="Small sizes and few frames: seconds, not minutes.")
@click.option("--output", type=Path, default=Path("figures"), show_default=True)
def main(quick, output):
    output.mkdir(parents=True, exist_ok=True)
    frames = 16 if quick else 100
    panels = [(64, noise, 600) for noise in (1.0, 0.5, 0.1, 0.05)] + [
        (256, 1.0, 1500),
        (256, 0.5, 1500),
    ]
    figures = {
        "structure_function": structure_function(*((32, 100) if quick else (128, 1000))),
        "six_solvers": six_solvers(
            [(32, noise, 300) for noise in (1.0, 0.5, 0.1)] if quick else panels, frames
        ),
        "iterations": iterations((16, 32) if quick else (32, 64, 128, 256), frames),
    }
    for name, figure in figures.items():
        figure.savefig(output / f"{name}.png", dpi=90)
    against_other_estimators(*((12, 50) if quick else (32, 500)))


if __name__ == "__main__":
    main()
