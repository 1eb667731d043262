"""The figures of a report, from the arrays of result.nc's `analysis` group."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

Arrays = Mapping[str, np.ndarray]
History = Sequence[tuple[str, float | None, Mapping[str, float]]]
MAPS = {
    "activation": ("activation time", "turbo", "time"),
    "apd50": ("APD50", "viridis", "time"),
    "speed": ("conduction speed", "viridis", "speed"),
    "phase": ("last phase, and tracks of cores", "twilight", ""),
    "D_error_map": ("error of the local D", "magma", "D"),
    "uncertainty_map": ("uncertainty of v, as an RMS", "magma", ""),
}
# Rounding is no pattern: resting tissue has one phase, and a sure inside one colour.
RANGES = {"phase": (-np.pi, np.pi), "uncertainty_map": (0, 0.5)}


def draw_losses(axes: Any, history: History) -> None:
    """Only the longest stages are named, or the legend would hide the curve."""
    chunks = Counter(name for name, _, _ in history)
    named = dict(chunks.most_common(8))
    for stage in chunks:
        points = [(i, loss) for i, (name, loss, _) in enumerate(history) if name == stage and loss]
        style = {"label": stage} if stage in named else {"color": "0.6"}
        if points:
            axes.plot(*zip(*points, strict=True), ".-", markersize=3, **style)
    axes.set(title="loss of the best member", xlabel="chunk of work")
    if axes.lines:
        axes.set_yscale("log")
        # The usual labels are typeset as mathematics, which takes longer than a whole figure.
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(LogFormatter())
        axes.legend(fontsize=7)


def draw_trace(axes: Any, arrays: Arrays, free_from: float, unit: str) -> None:
    times = arrays["frame"]
    axes.plot(times, arrays["trace_recording"], ".", markersize=3, label="recording")
    axes.plot(times, arrays["trace_model"], label="model")
    axes.axvspan(max(free_from, times[0]), times[-1], color="0.92", label="model runs freely")
    axes.set(title="one point", xlabel=f"time {unit}", ylabel="signal")
    axes.legend(loc="upper left", fontsize=7)


def _panels(count: int, height: float) -> tuple[Figure, Any]:
    """With fixed margins: a layout engine would take longer than all the drawing."""
    figure = Figure(figsize=(11, height))
    margins = {"left": 0.06, "right": 0.98, "bottom": 0.5 / height, "top": 1 - 0.3 / height}
    return figure, figure.subplots(1, count, squeeze=False, gridspec_kw=margins)[0]


def history_figure(history: History) -> Figure:
    final = {name: value for name, value in history[-1][2].items() if value}
    figure, axes = _panels(1 + bool(final), 3.1)
    draw_losses(axes[0], history)
    for name, last in final.items():
        values = [
            row.get(name, np.nan) if row.keys() == history[-1][2].keys() else np.nan
            for _, _, row in history
        ]
        axes[1].plot(np.array(values, float) / last, label=name)
    if final:
        axes[1].set(title="parameters, relative to the latest", xlabel="chunk of work", ylim=(0, 3))
        axes[1].legend(fontsize=7, ncols=2)
    return figure


def forecast_figure(arrays: Arrays, held_back: bool, free_from: float, unit: str) -> Figure:
    figure, (errors, trace) = _panels(2, 3.1)
    errors.plot(arrays["ahead"], arrays["forecast_error"], label="model")
    errors.plot(arrays["ahead"], arrays["baseline_error"], label="repeat the last cycle")
    title = "error on held-back frames" if held_back else "error of the free run, on fitted frames"
    errors.set(title=title, xlabel="cycles ahead", ylabel="RMS error", ylim=(0, None))
    errors.legend(fontsize=7)
    draw_trace(trace, arrays, free_from, unit)
    return figure


def maps_figure(arrays: Arrays, units: Mapping[str, str]) -> Figure | None:
    local = (name for name in arrays if name.endswith("_map") and name not in MAPS)
    styles = MAPS | {name: (f"local {name[:-4]}", "cividis", name[:-4]) for name in local}
    shown = [name for name in styles if name in arrays and np.isfinite(arrays[name]).any()]
    if not shown or arrays[shown[0]].size == 1:
        return None
    rows, columns = arrays[shown[0]].shape
    across = min(len(shown), 2 if columns > 2 * rows else 5)
    down = -(-len(shown) // across)
    figure = Figure(figsize=(11, down * (0.9 + min(2.6, 9.5 / across * rows / columns))))
    grid = figure.add_gridspec(
        down, across, left=0.02, right=0.98, top=1 - 0.1 / down, bottom=0.04, hspace=0.3
    )
    for index, name in enumerate(shown):
        (title, colours, kind), axes = styles[name], figure.add_subplot(grid[index])
        low, high = np.nanquantile(arrays[name], [0.02, 0.95 if name == "speed" else 0.98])
        low, high = RANGES.get(name, (low, high))
        image = axes.imshow(arrays[name], colours, vmin=low, vmax=high, interpolation="nearest")
        axes.set_title(f"{title} {units.get(kind, '')}", fontsize=9, parse_math=False)
        axes.set(xticks=[], yticks=[])
        figure.colorbar(image, location="bottom", pad=0.03, shrink=0.85).ax.tick_params(labelsize=7)
        for track in np.unique(arrays["core_track"]) if name == "phase" and "row" in arrays else ():
            x, y = (
                np.interp(
                    arrays[core][arrays["core_track"] == track],
                    arrays[axis],
                    range(len(arrays[axis])),
                )
                for core, axis in (("core_x", "column"), ("core_y", "row"))
            )
            axes.plot(x, y, ".-", color="lime", linewidth=1, markersize=2)
    return figure


def telling_frame(movie: np.ndarray) -> int:
    """The last one with waves in it."""
    contrast = np.nan_to_num(movie - np.fmin.reduce(movie, (1, 2), keepdims=True)).std((1, 2))
    return int(np.flatnonzero(contrast >= 0.7 * contrast.max())[-1])


def overview_figure(title: str, arrays: Arrays, history: History, free_from: float) -> Figure:
    """fit.png: a late frame with waves in it, one point over time, and the loss."""
    figure = Figure(figsize=(12, 6.4))
    figure.suptitle(title, parse_math=False, fontsize=11, wrap=True)
    has_pictures = arrays["movie_model"][0].size > 1
    if has_pictures:
        _draw_pictures(figure, arrays)
    margins = {"left": 0.06, "right": 0.98, "bottom": 0.08, "top": 0.41 if has_pictures else 0.85}
    trace, losses = figure.subplots(1, 2, gridspec_kw=margins)
    draw_trace(trace, arrays, free_from, "")
    draw_losses(losses, history)
    return figure


def _draw_pictures(figure: Figure, arrays: Arrays) -> None:
    model = arrays["movie_model"]
    frame = telling_frame(model)
    largest = max(float(np.nan_to_num(np.abs(arrays["movie_residual"][frame])).max()), 1e-9)
    styles = {
        "recording": (f"recording at time {arrays['shown'][frame]:.5g}", "magma", 0, 1),
        "model": ("model", "magma", 0, 1),
        "hidden": ("hidden field", "viridis", None, None),
        "residual": ("model - recording", "RdBu_r", -largest, largest),
    }
    shape = (2, 2) if model.shape[2] > 2 * model.shape[1] else (1, 4)
    panels = figure.subplots(
        *shape, gridspec_kw={"left": 0.02, "right": 0.98, "bottom": 0.48, "top": 0.87}
    )
    for axes, (name, (label, colours, low, high)) in zip(panels.flat, styles.items(), strict=True):
        values = arrays[f"movie_{name}"][frame]
        figure.colorbar(
            axes.imshow(values, colours, vmin=low, vmax=high, interpolation="nearest"), shrink=0.8
        )
        axes.set(title=label, xticks=[], yticks=[])
