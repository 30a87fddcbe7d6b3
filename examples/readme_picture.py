"""Draw the README's picture from a real run of `clean`.

python examples/readme_picture.py [FILE.png]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import zarr
from matplotlib.figure import Figure
from PIL import Image

from itrim_dask import clean

N_ROWS, DRAWN_ROWS, STRETCH_ROWS = 1_000_000, 2_500, 5_000
INTERCEPT, SLOPE = 2.0, 1.5
INK, MUTED, CALM, PALE, ALERT = "#1f2933", "#5b6773", "#17507c", "#a3c1d9", "#d9643f"


def readings(rng):
    """A line, with a noisy batch and with a cluster far out in x that is strewn over all the rows."""
    x = rng.normal(5, 1.7, N_ROWS)
    y = INTERCEPT + SLOPE * x + rng.standard_normal(N_ROWS)
    batch = y[N_ROWS * 62 // 100 : N_ROWS * 68 // 100]
    batch += rng.normal(7, 3, len(batch))
    far = rng.random(N_ROWS) < 0.07
    x[far], y[far] = rng.normal(15, 0.6, far.sum()), rng.normal(3, 1.2, far.sum())
    return pd.DataFrame({"x": x, "y": y})


def draw_fit(axes, sample, flagged, ours, plain):
    colors = np.where(flagged, ALERT, PALE)
    axes.scatter(sample.x, sample.y, s=7, c=colors, linewidths=0)
    ends = np.array([-0.5, 17.5])
    axes.plot(ends, np.polyval(ours, ends), color=CALM, linewidth=2.2)
    axes.plot(ends, np.polyval(plain, ends), color=INK, linewidth=1.5, linestyle=(0, (5, 3)))
    label = f"itrim_dask: slope {ours[0]:.3f}\n(the truth is {SLOPE})"
    axes.text(12.9, 20, label, color=CALM, weight="bold", va="top")
    axes.text(17.5, 10, f"least squares: slope {plain[0]:.3f}".replace("-", "−"), color=INK, ha="right")
    axes.text(12.9, 1.5, "flagged rows", color=ALERT, weight="bold", ha="right")
    axes.set(xlim=(-1, 18), ylim=(-2, 29), xticks=range(0, 18, 5), xlabel="x", ylabel="y")
    axes.set_title(f"Bad rows do not move the fit ({len(sample):,} of {N_ROWS:,} drawn)", loc="left")


def draw_rate(axes, outlier):
    rates = outlier.reshape(-1, STRETCH_ROWS).mean(axis=1)
    axes.stairs(rates, np.arange(0, N_ROWS + 1, STRETCH_ROWS), fill=True, color=ALERT)
    axes.set(xlim=(0, N_ROWS), ylim=(0, 1), xlabel="row", ylabel="rows flagged")
    axes.set_xticks([0, N_ROWS / 2, N_ROWS], ["0", f"{N_ROWS // 2:,}", f"{N_ROWS:,}"])
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.set_title("and a bad batch stands out", loc="left")


def main(file="overview.png"):
    rng = np.random.default_rng(0)
    frame = readings(rng)
    with tempfile.TemporaryDirectory() as folder:
        model = clean(frame, Path(folder, "flags.zarr"), target="y").model
        outlier = zarr.open_array(Path(folder, "flags.zarr", "outlier"), mode="r")[:]

    figure = Figure(figsize=(11, 3.7), dpi=150, layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2), gridspec_kw={"wspace": 0.06})
    drawn = rng.choice(N_ROWS, DRAWN_ROWS, replace=False)
    ours, plain = [model.coef_[0], model.intercept_], np.polyfit(frame.x, frame.y, 1)
    draw_fit(left, frame.iloc[drawn], outlier[drawn], ours, plain)
    draw_rate(right, outlier)
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[:].set_color(MUTED)
        axes.tick_params(colors=MUTED)
    figure.savefig(file)
    with Image.open(file) as image:
        small = image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    small.save(file, optimize=True)
    print(f"Wrote {file}: slope {ours[0]:.3f}, least squares {plain[0]:.3f}, {outlier.sum():,} outliers")


if __name__ == "__main__":
    main(*sys.argv[1:2])
