"""The picture of `hpcfit inspect`: the recording as it was read, above what was made of it."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpcfit.analysis import waveforms
from hpcfit.analysis.display import Display
from hpcfit.analysis.waves import Waves
from hpcfit.measurements.recording import Recording
from hpcfit.recipes.first_look import FirstLook

MAPPED_VALUES = 2**21
LINE, IMAGES, PLOTS = 0.18, 2.9, 4.0  # heights, in inches
ALARM = "#b2182b"
Axes = Any


def inspection_figure(look: FirstLook, lines: Sequence[str], warnings: Sequence[str]) -> Figure:
    texts = [
        (part, ALARM if line in warnings else "black")
        for line in (*warnings, *lines)
        for part in textwrap.wrap(_printable(line), 165, subsequent_indent="    ", max_lines=3)
    ]
    # Laid out by hand, in inches, as a solver for that would take as long as the survey.
    height = PLOTS + IMAGES + LINE * (len(texts) + 2.5)
    figure = Figure(figsize=(13, height))
    title = _printable(Path(look.whole.name).name)
    figure.suptitle(title, y=1 - 0.1 / height, parse_math=False)
    for row, (text, colour) in enumerate(texts, 2):
        place = 0.01, 1 - row * LINE / height
        figure.text(*place, text, color=colour, va="top", size=9.5, parse_math=False)

    def band(low: float, high: float, *shape: int, **options: Any) -> Any:
        edges = {"left": 0.06, "right": 0.96, "bottom": low / height, "top": high / height}
        return figure.subplots(*shape, gridspec_kw=edges | options)

    top, bottom = (PLOTS + 0.25, PLOTS + IMAGES - 0.3), (0.5, PLOTS - 0.4)
    if look.unfit_signal:
        _leads(look.excerpt, band(*top), band(*bottom))
    else:
        plots = band(*bottom, 2, 2, width_ratios=[3, 1], hspace=0.5, wspace=0.12)
        _waves(look, band(*top, 1, 4, wspace=0.25), plots)
    return figure


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else "?" for c in text)


def _times(recording: Recording) -> np.ndarray:
    return recording.start + recording.dt * np.arange(recording.frames)


def _leads(raw: Recording, image: Axes, plot: Axes) -> None:
    traces = waveforms.some_traces(raw.read())
    if traces.size:
        _show(image, "leads against time, as read", traces.T, "RdBu_r", aspect="auto")
        plot.plot(_times(raw), traces[:, :: max(1, traces.shape[1] // 6)], linewidth=0.8)
    plot.set(title="some leads, as read", xlabel="time")


def _waves(look: FirstLook, images: Sequence[Axes], plots: np.ndarray) -> None:
    survey, raw = look.survey, look.excerpt
    clean = survey.clean.recording
    v, display = clean.read(), Display.of(clean)
    beats, cycle = look.beats.times, max(survey.cycle, 4)
    first = max(0, int(beats[0] - cycle / 4)) if beats.size else 0
    movie = display(v[first:][: max(8, round(2 * cycle), MAPPED_VALUES // display.cells.size)])
    frame = int(np.ma.masked_invalid(movie).std((1, 2)).filled(0).argmax())
    number = frame + first + survey.gaps.kept.start
    # The axes of the first count the file's own pixels, as --crop does.
    extent = (0, look.whole.shape[1], look.whole.shape[0], 0) if raw.is_sheet else None
    as_read = Display.of(raw)(raw.read(slice(number, number + 1)))[0]
    as_read = np.flip(as_read, raw.descending) if raw.is_sheet else as_read
    _show(images[0], f"frame {raw.number_of(number)}, as read", as_read, "gray", extent=extent)
    maps = Waves.of(movie, float(look.time_of(np.array(first))), clean.dt, (), ()).maps
    shown = {
        "conditioned": movie[frame],
        "activation time": maps["activation"],
        "APD50": maps["apd50"],
    }
    for axes, (title, values), colours in zip(
        images[1:], shown.items(), ("magma", "turbo", "viridis"), strict=True
    ):
        _show(axes, title, np.flip(values, raw.descending) if raw.is_sheet else values, colours)

    cell = _typical_cell(v)
    place = (np.array(clean.origin) + cell * clean.spacing - raw.origin) / raw.spacing
    pixel = np.clip(np.rint(place), 0, np.array(raw.shape) - 1).astype(int)
    trace = raw.read(region=tuple(slice(i, i + 1) for i in pixel)).ravel()
    gaps = _times(raw)[survey.gaps.frames]
    rows = (
        (raw, trace, "as read"),
        (clean, v[(slice(None), *cell)], "conditioned: spikes should point up"),
    )
    opening = look.time_of(np.array([first, min(first + 1.3 * cycle, clean.frames - 1)]))
    for (wide, near), (recording, values, title) in zip(plots, rows, strict=True):
        times = _times(recording)
        is_near = (times >= opening[0]) & (times <= opening[1])
        wide.plot(times, values, linewidth=0.8)
        near.plot(times[is_near], values[is_near], ".-", linewidth=0.8, markersize=2)
        wide.set(title=f"one point, {title}", xlim=_times(raw)[[0, -1]])
        near.set(title="its first beat")
        marks = (gaps, ALARM, "gaps"), (look.time_of(beats), "tab:green", "beats")
        for at, colour, label in marks[: 1 + (recording is clean)]:
            if at.size:
                wide.vlines(
                    at, 0, 1, colour, alpha=0.35, label=label, transform=wide.get_xaxis_transform()
                )
                wide.legend(loc="upper right", fontsize=8)
    plots[1, 0].set(xlabel=f"time {raw.units.get('time', '')}".strip().replace("$", ""))


def _typical_cell(v: np.ndarray) -> np.ndarray:
    """A busy one near the middle."""
    ranges = np.nan_to_num(np.fmax.reduce(v) - np.fmin.reduce(v))
    busy = np.argwhere(ranges >= 0.7 * np.quantile(ranges[ranges >= ranges.max() / 1e3], 0.9))
    return busy[np.abs(busy - np.array(v.shape[1:]) / 2).sum(1).argmin()]


def _show(axes: Axes, title: str, values: np.ndarray, colours: str, **options: Any) -> None:
    low, high = np.nanquantile(values, [0.01, 0.99]) if np.isfinite(values).any() else (0, 1)
    image = axes.imshow(values, colours, vmin=low, vmax=high, interpolation="nearest", **options)
    axes.figure.colorbar(image, shrink=0.8)
    axes.set(title=title, facecolor="0.8")
    if not options.get("extent"):
        axes.set(xticks=[], yticks=[])
