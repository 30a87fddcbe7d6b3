"""The page's charts, as SVG data URLs. Of the data's text, they hold only the names of batches."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, Concatenate, NamedTuple, ParamSpec, cast

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from .._checks.neighbours.habits import BREAK
from .._kernels.block import Floats, Mask
from .._sources.arrays.times import STANDARD
from .._text import printable
from . import formats
from .profile import BIN_WIDTH, Bins, Counts, Profile, score_position

P = ParamSpec("P")

# Inches. A narrow chart fills a phone or half a page, with text of the same size as in a wide one.
WIDE, NARROW, LOW = (9.4, 2.5), (4.1, 2.7), (4.1, 1.7)
INK, MUTED, RULE, CALM, ALERT, ABSENT = "#1f2933", "#5b6773", "#e6e9ec", "#4a7fa5", "#c8502d", "#8b96a1"
CHECK_COLOURS = {"cell": "#7b3294", "stuck": "#e69f00", "shift": "#0072b2", "spike": ALERT, "fit": "#009e73"}
NO_FIT, PALE = "#c3c9cf", "#b3cbdd"
MOST_BARS, MOST_PIXELS, MOST_POINTS = 60, 256, 500
# The axis of rates has room for this many outliers in a stretch, or a lone one would look like a burst.
LEAST_OUTLIERS_SHOWN = 5
# Beyond this, matplotlib's own arithmetic on the limits of an axis overflows.
LARGEST_DRAWN = 1e300
# A longer name of a batch is shown by its end. A letter takes about this many inches.
MOST_LETTERS, LETTER = 24, 0.11
_SCORE_TICKS = (0, 10, 100, 1000, 30, 300, 5, 2, -2, -5, -10, 20, 50, 1, -1)
_STYLE = {
    "axes.axisbelow": True,
    "axes.edgecolor": "#aab3bb",
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.labelcolor": MUTED,
    "axes.spines.left": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.family": "DejaVu Sans",
    "font.size": 10.5,
    "grid.color": RULE,
    "svg.fonttype": "none",
    "svg.hashsalt": "itrim",  # the same output gives the same page
    "text.parse_math": False,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "ytick.left": False,
}


def _chart(draw: Callable[Concatenate[Axes, P], None]) -> Callable[Concatenate[tuple[float, float], P], str]:
    """Turn a function that draws on axes into one that takes a size and returns a URL."""

    @wraps(draw)
    def render(size: tuple[float, float], /, *arguments: P.args, **keywords: P.kwargs) -> str:
        svg = io.StringIO()
        with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "Glyph|Matplotlib currently"
            )  # the browser's fonts draw the text
            figure = Figure(figsize=size, layout="constrained")
            draw(figure.add_subplot(), *arguments, **keywords)
            figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
        text = svg.getvalue().replace("'DejaVu Sans'", "system-ui, sans-serif")
        return "data:image/svg+xml;base64," + base64.b64encode(text.encode()).decode()

    return render


def _count_along(axes: Axes, label: str) -> None:
    axes.set_xlabel(label)
    ticks = round(axes.figure.bbox.width / axes.figure.dpi)
    axes.xaxis.set_major_locator(MaxNLocator(ticks + 1, integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(lambda value, _: formats.short(value))


@_chart
def rate_chart(axes: Axes, profile: Profile, bins: Bins, unit: int = 1) -> None:
    """The share of outliers in each stretch, under a strip with the share of missing rows.

    The axis counts `unit`s of rows.
    """
    edges = np.minimum(np.arange(bins.n_stretches + 1) * bins.stretch_rows, bins.n_rows) // unit
    rates = profile.outliers / np.maximum(profile.valid, 1)
    axes.stairs(rates, edges, fill=True, color=ALERT, linewidth=0)
    axes.stairs(np.where(rates > 0, rates, np.nan), edges, color=ALERT, linewidth=0.8, zorder=3)
    top = max(rates.max(), min(1.0, LEAST_OUTLIERS_SHOWN / bins.stretch_rows))
    axes.set(xlim=(0, edges[-1]), ylim=(0, 1.05 * top), ylabel="outliers")
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    axes.yaxis.set_major_formatter(lambda value, _: formats.percent(round(value, 12)))
    missing = 1 - profile.valid / (unit * np.diff(edges))
    if missing.any():
        figure = cast(Figure, axes.figure)
        grid = figure.add_gridspec(2, height_ratios=(1, 4))
        axes.set_subplotspec(grid[1])
        strip = figure.add_subplot(grid[0], xlim=(0, edges[-1]), xticks=[], ylabel="missing")
        strip.stairs(missing, edges, fill=True, color=ABSENT, linewidth=0)
        strip.set_yticks([missing.max()], [formats.percent(missing.max())])
        strip.set_ylim(0, 1.1 * missing.max())
        figure.set_figheight(1.25 * figure.get_figheight())
        figure.align_ylabels()
    _count_along(axes, "row" if unit == 1 else "step")


def score_bars(profile: Profile, bins: Bins) -> tuple[Floats, Counts, Mask]:
    """The histogram in few enough bars: their edges on the axis, their counts, and which are outliers.

    The first and last bars hold the scores beyond the axis, and may be empty.
    """
    inner, cutoff = profile.histogram[1:-1], bins.cutoff_edge
    used = np.flatnonzero(inner)
    first, stop = used.min(initial=cutoff), used.max(initial=cutoff - 1) + 1
    step = max(1, math.ceil((stop - first) / MOST_BARS))
    at = cutoff + step * np.arange((first - cutoff) // step, -((cutoff - stop) // step) + 1)
    counts = np.diff(np.append(0, np.cumsum(inner))[np.clip(at, 0, len(inner))])
    at = np.concatenate([[at[0] - step], at, [at[-1] + step]])
    edges = score_position(bins.edges[cutoff]) + BIN_WIDTH * (at - cutoff)
    return edges, np.concatenate([profile.histogram[:1], counts, profile.histogram[-1:]]), at[:-1] >= cutoff


@_chart
def score_chart(axes: Axes, profile: Profile, bins: Bins, cutoff: float) -> None:
    edges, counts, beyond = score_bars(profile, bins)
    flagged = beyond & math.isfinite(cutoff)
    for color, chosen in ((CALM, ~flagged), (ALERT, flagged)):
        axes.stairs(np.where(chosen, counts, 0)[1:-1], edges[1:-1], fill=True, color=color, linewidth=0)
    span = max(edges[-1] - edges[0], MOST_BARS * BIN_WIDTH)
    axes.update_datalim([(edges[0], 1), (edges[0] + span, 1)])
    ticks = _score_ticks(edges[0], edges[-1], span / 9)
    for end, side, sign in ((0, -1, "<"), (-1, 1, ">")):
        if counts[end]:
            at = edges[end] + side * span / 7
            axes.bar(at, counts[end], width=span / 25, color=ALERT if flagged[end] else CALM)
            ticks[at] = sign + formats.number(bins.edges[end], 2)
    if math.isfinite(cutoff):
        at = float(score_position(cutoff))
        axes.axvline(at, color=INK, linewidth=1, linestyle=(0, (4, 3)))
        label = f"cutoff {formats.number(cutoff, 3)}"
        axes.text(at, 1.03, label, transform=axes.get_xaxis_transform(), ha="center", color=INK)
    axes.set_ylim(0.5, max(2.0 * counts.max(), 12))
    axes.set(yscale="log", xlabel="score", ylabel="rows")
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.minorticks_off()
    axes.yaxis.set_major_formatter(lambda value, _: formats.short(value))


def _score_ticks(low: float, high: float, gap: float) -> dict[float, str]:
    """Round scores between two positions on the axis, the roundest first, for as long as they fit."""
    ticks: dict[float, str] = {}
    narrow = high - low < 1
    for score in (*_SCORE_TICKS, *(range(-10, 100) if narrow else ())):
        at = float(score_position(score))
        if low <= at <= high and all(abs(at - other) >= gap for other in ticks):
            ticks[at] = formats.number(score)
    return ticks


@_chart
def trace_chart(axes: Axes, trace: Mapping[str, Any]) -> None:
    """A series with its flags. Those far outside the sound values' range are triangles at the edge."""
    is_dated, origin = trace["calendar"] == STANDARD, trace["origin"]
    start = date2num(np.datetime64(origin)) if is_dated else 0 if trace["calendar"] else origin
    times, sound = np.clip(trace["sound"], -LARGEST_DRAWN, LARGEST_DRAWN)
    flagged = np.clip(np.hstack(list(trace["flags"].values()))[1], -LARGEST_DRAWN, LARGEST_DRAWN)
    usual = sound if len(sound) else flagged
    room = np.ptp(usual) / 2 or abs(usual[0]) or 1.0
    low, high = usual.min() - room, usual.max() + room
    gaps: Any = (
        np.flatnonzero(np.diff(times) > BREAK * np.quantile(np.diff(times), 0.75)) + 1
        if len(times) > 1
        else []
    )
    axes.plot(
        np.insert(start + times, gaps, np.nan), np.insert(sound, gaps, np.nan), color=ABSENT, linewidth=0.8
    )
    for check, points in trace["flags"].items():
        (times, values), colour = np.array(points), CHECK_COLOURS.get(check, INK)
        for marker, own in (
            (".", (values >= low) & (values <= high)),
            ("^", values > high),
            ("v", values < low),
        ):
            label = check if marker == "." else None
            axes.plot(
                start + times[own], values[own].clip(low, high), marker, color=colour, ms=5, label=label
            )
    axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 0.97),
        ncols=5,
        frameon=False,
        handletextpad=0,
        columnspacing=1,
        markerscale=2,
    )
    if is_dated:
        axes.xaxis.set_major_locator(
            dates := AutoDateLocator(minticks=3, maxticks=int(axes.figure.bbox.width / 90) + 2)
        )
        axes.xaxis.set_major_formatter(ConciseDateFormatter(dates))
    elif trace["calendar"]:
        axes.set_xlabel("days from the first step")


@_chart
def convergence_chart(axes: Axes, rounds: Sequence[int], objectives: Sequence[float]) -> None:
    excess = np.subtract(objectives, objectives[-1])
    axes.plot(rounds, excess, color=CALM, marker="o" if len(rounds) <= MOST_BARS else "", markersize=4)
    axes.set_ylabel("objective − last value")
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(lambda value, _: formats.short(value))
    _count_along(axes, "round")


@_chart
def values_chart(axes: Axes, values: Floats, label: str) -> None:
    """Every column's value. Where there are too many, the range of each group of neighbours."""
    starts = np.arange(0, len(values), math.ceil(len(values) / MOST_POINTS))
    values = np.clip(values, -LARGEST_DRAWN, LARGEST_DRAWN)
    low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    axes.fill_between(starts, low, high, color=CALM, linewidth=1)
    axes.set_ylabel(label)
    _count_along(axes, "column")


@_chart
def image_chart(axes: Axes, image: Floats) -> None:
    height, width = image.shape
    pixels = image[:: math.ceil(height / MOST_PIXELS), :: math.ceil(width / MOST_PIXELS)]
    drawn = axes.imshow(
        np.clip(pixels, -LARGEST_DRAWN, LARGEST_DRAWN),
        cmap="cividis",
        interpolation="nearest",
        extent=(-0.5, width - 0.5, height - 0.5, -0.5),
        aspect="equal" if 1 / 3 < height / width < 3 else "auto",
    )
    axes.grid(False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
    axes.figure.colorbar(drawn).outline.set_visible(False)


@_chart
def map_chart(axes: Axes, image: Floats, ends: Sequence[tuple[float, float] | int], kind: str) -> None:
    """A map, or a line for one dimension. `kind` is "rate", "level", or "signed" for colours about 0.

    `ends` gives each dimension's outer labels, or its length if it is drawn by position.
    """
    image = np.clip(image, -LARGEST_DRAWN, LARGEST_DRAWN)
    spans = [(-0.5, end - 0.5) if isinstance(end, int) else end for end in ends]
    text = FuncFormatter(lambda value, _: formats.percent(round(value, 12))) if kind == "rate" else None
    if image.ndim == 1:
        axes.stairs(
            image, np.linspace(*spans[0], len(image) + 1), baseline=None, color=ALERT if text else CALM
        )
        if text:
            axes.yaxis.set_major_formatter(text)
        return
    # A few wild pixels must not take all the colours.
    low, high = np.nanquantile(image, [0.01, 0.99]) if np.isfinite(image).any() else (0.0, 1.0)
    colours = "cividis"
    if text:
        low, high, colours = 0.0, max(high, np.nanmax(image, initial=0) / 4, 0.01), "OrRd"
    elif kind == "signed" and low < 0 < high:
        low, high, colours = min(low, -high), max(high, -low), "RdBu_r"
    extent = (*spans[1], *spans[0][::-1])
    drawn = axes.imshow(
        image, colours, vmin=low, vmax=high, interpolation="nearest", extent=extent, aspect="auto"
    )
    if not isinstance(ends[0], int):  # latitude grows upwards, and an image's rows downwards
        axes.set_ylim(*sorted(spans[0]))
    axes.set_facecolor(NO_FIT)
    axes.grid(False)
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=isinstance(ends[0], int)))
    axes.figure.colorbar(drawn, format=text, aspect=10, pad=0.02, ticks=MaxNLocator(4)).outline.set_visible(
        False
    )


class Batches(NamedTuple):
    """The horizontal axis of the charts of a growing output."""

    names: Sequence[str]
    held: Mask

    def lay_out(self, axes: Axes) -> None:
        """Shade the held batches, by at least a line."""
        axes.set(
            xlim=(-0.5 - 2 * (len(self.held) < 3), len(self.held) - 0.5 + 2 * (len(self.held) < 3)), xticks=[]
        )
        for at in np.flatnonzero(self.held):
            axes.axvspan(at - 0.5, at + 0.5, color=ALERT, alpha=0.2, linewidth=1.5, zorder=0)

    def ticks(self, axes: Axes, wanted: Iterable[int]) -> tuple[list[int], list[str]]:
        """Return those of the `wanted` places whose names have room, and the names."""
        inches, ticks = (
            0.8 * axes.figure.bbox.width / axes.figure.dpi / np.ptp(axes.get_xlim()),
            dict[int, str](),
        )
        for at in wanted:
            name = printable(self.names[at]).encode(errors="backslashreplace").decode()
            name = name if len(name) <= MOST_LETTERS else "…" + name[1 - MOST_LETTERS :]
            if all(
                abs(at - other) * inches > LETTER * (len(name + own) / 2 + 2) for other, own in ticks.items()
            ):
                ticks[at] = name
        return list(ticks), list(ticks.values())

    def bars(self, axes: Axes, low: Floats, high: Floats, color: str) -> None:
        edges = np.arange(len(self.held) + 1) - 0.5
        for own, chosen in ((color, ~self.held), (ALERT, self.held)):
            tops, line = np.where(chosen, high, np.nan), float(own == ALERT)
            if np.isfinite(tops).any():
                axes.stairs(tops, edges, baseline=low, fill=True, color=own, linewidth=line)


@_chart
def batches_chart(top: Axes, along: Batches, rows: Floats, rates: Floats, gaps: Floats) -> None:
    figure = cast(Figure, top.figure)
    grid = figure.add_gridspec(3)
    top.set_subplotspec(grid[0])
    strips = {"rows": rows, "outliers": rates, "gaps": gaps}
    for at, (label, values) in enumerate(strips.items()):
        axes = figure.add_subplot(grid[at]) if at else top
        along.lay_out(axes)
        along.bars(axes, np.zeros(len(values)), values, CALM)
        axes.set(ylabel=label, ylim=(0, 1.05 * (np.nanmax(values, initial=0) or (0.01 if at else 1))))
        axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(lambda value, _: formats.percent(round(value, 12)))
    top.yaxis.set_major_formatter(lambda value, _: formats.short(value))
    axes.set_xticks(*along.ticks(axes, range(len(rows))))
    top.xaxis.tick_top()
    top.set_xticks(*along.ticks(top, np.flatnonzero(along.held)[::-1]), color=ALERT)
    figure.set_figheight(1.7 * figure.get_figheight())
    figure.align_ylabels()


@_chart
def range_chart(axes: Axes, along: Batches, low: Floats, centre: Floats, high: Floats) -> None:
    """The axis spans most of the batches that passed, so that a sentinel does not flatten the others."""
    lines = np.clip([low, centre, high], -LARGEST_DRAWN, LARGEST_DRAWN)
    usual = np.isfinite(low) & (~along.held | ~np.isfinite(low[~along.held]).any())
    least, most = (
        np.quantile(lines[:, usual], [0.05, 0.95], axis=1)[[0, 1], [0, 2]] if usual.any() else (0, 0)
    )
    margin = max((most - least) / 3, 1e-9 * abs(most)) if most > least else abs(most) / 10 or 1
    low, centre, high = np.clip(lines, least - margin, most + margin)
    along.lay_out(axes)
    along.bars(axes, low, high, PALE)
    dotted = along.held | (len(centre) <= 2 * MOST_BARS)
    axes.plot(centre, color=INK, linewidth=0.6, marker=".", markersize=4, markevery=dotted, clip_on=False)
    axes.set_ylim(least - margin, most + margin)
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.set_xticks(*along.ticks(axes, [len(centre) - 1, 0]))
    for label, side in zip(axes.get_xticklabels(), ("right", "left"), strict=False):
        label.set(horizontalalignment=side, fontsize="small")
