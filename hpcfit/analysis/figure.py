"""One picture of a fit."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure


def fit_figure(
    title: str,
    images: Mapping[str, np.ndarray],
    times: np.ndarray,
    traces: Mapping[str, np.ndarray],
    free_from: float,
    history: Sequence[tuple[str, float]],
) -> Figure:
    """`images` are the recording, the model and a hidden field; `history` is (stage, loss)."""
    figure = Figure(figsize=(12, 6.2 if images else 3.4), layout="constrained")
    figure.suptitle(title, parse_math=False, fontsize=11, wrap=True)
    rows = figure.subfigures(2 if images else 1, squeeze=False)[:, 0]
    if images:
        recorded, model, _ = images.values()
        largest = max(float(np.nan_to_num(np.abs(model - recorded)).max()), 1e-9)
        panels = [*images.items(), ("model - recording", model - recorded)]
        styles = [
            ("magma", 0, 1),
            ("magma", 0, 1),
            ("viridis", None, None),
            ("RdBu_r", -largest, largest),
        ]
        for axes, (name, values), (colours, low, high) in zip(
            rows[0].subplots(1, 4), panels, styles, strict=True
        ):
            aspect = "equal" if 0.2 < values.shape[0] / values.shape[1] < 5 else "auto"
            image = axes.imshow(
                values, colours, vmin=low, vmax=high, aspect=aspect, interpolation="nearest"
            )
            axes.set(title=name, xticks=[], yticks=[])
            rows[0].colorbar(image, shrink=0.8)

    trace_axes, loss_axes = rows[-1].subplots(1, 2)
    for (name, values), style in zip(traces.items(), (".", "-"), strict=True):
        trace_axes.plot(times, values, style, label=name)
    trace_axes.axvspan(free_from, times[-1], color="0.92", label="model runs freely")
    trace_axes.set(title="one point", xlabel="time", ylabel="v")
    trace_axes.legend(loc="upper left", fontsize=8)
    for stage in dict.fromkeys(name for name, _ in history):
        points = [(i, loss) for i, (name, loss) in enumerate(history) if name == stage]
        loss_axes.plot(*zip(*points, strict=True), ".-", label=stage)
    loss_axes.set(title="loss of the best member", xlabel="chunk of work", yscale="log")
    loss_axes.legend(fontsize=8)
    return figure
