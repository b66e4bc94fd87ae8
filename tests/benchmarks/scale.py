"""Two runs on Dask. Writes build/bench/scale.md and large_map.png."""

import resource
import time
from pathlib import Path

import dask
import numpy as np

import epinoise as en
from epinoise.report import style

OUT = Path(__file__).resolve().parents[2] / "build" / "bench"
MODEL = en.load("zhao2019").with_values(sigma=0.3)


def million_paths():
    paths = en.simulate(MODEL, 100, 0.02, 10**6, save_every=0.1, chunks={"path": 4096})
    mean, variance = dask.compute(paths.mean("path"), paths.var("path"))
    end, spread = (float(each.I.sel(time=100)) for each in (mean, variance))
    return (
        f"A million paths by {paths.sizes['time']:,} saves ({paths.nbytes / 1e9:.0f} GB): "
        f"mean I(100) = {end:.5f} ± {np.sqrt(spread / 10**6):.5f}, variance {spread:.5f}"
    )


def large_map():
    sweep = {"sigma": np.linspace(0.02, 1, 50), "beta": np.linspace(0.03, 1.5, 50)}
    paths = en.simulate(MODEL, 400, 0.02, 64, save_every=80, sweep=sweep, chunks={"sigma": 1})
    slope = en.growth_rate(paths)
    rate = en.invasion_rate(MODEL).formula
    exact = MODEL.evaluate(rate, {"sigma": sweep["sigma"][:, None], "beta": sweep["beta"]})
    style.use()
    figure, axes = style.panels()
    mesh = axes.pcolormesh(sweep["beta"], sweep["sigma"], slope.value, vmin=-1, vmax=0)
    axes.contour(sweep["beta"], sweep["sigma"], exact, [0], colors="k")
    axes.plot([], [], "k", label="invasion rate = 0")
    figure.colorbar(mesh, label=r"slope of $\ln I$", extend="min")
    axes.set(xlabel=r"$\beta$", ylabel=r"$\sigma$")
    (OUT / "large_map.png").write_bytes(style.as_png(figure))
    near = abs(slope.value - np.minimum(exact, 0)) < 4 * slope.stderr + 0.01
    return (
        f"A 50 × 50 map of 64 paths each: {int(near.sum()):,} of 2,500 slopes are within "
        "4 standard errors and 0.01 of the exact ones"
    )


def main():
    OUT.mkdir(parents=True, exist_ok=True)
    lines = []
    for task in (million_paths, large_map):
        start = time.perf_counter()
        result = task()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # in KiB, on Linux
        lines.append(
            f"- {result}; {time.perf_counter() - start:.0f} s, peak memory {peak:.2f} GB.\n"
        )
    (OUT / "scale.md").write_text("".join(lines), encoding="utf-8")
    print(*lines, sep="")


if __name__ == "__main__":
    main()
