"""Pictures of a recording as it was read, and of particles."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from hpcfit.analysis.display import heart_views, upright
from hpcfit.atomic import replacing
from hpcfit.geometry.cloud import Cloud, Face


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, dpi=100)


def inspection_figure(
    title: str,
    images: Mapping[str, np.ndarray],
    times: np.ndarray,
    traces: Mapping[str, np.ndarray],
) -> Figure:
    figure = Figure(figsize=(13, 6.4), layout="constrained")
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    top, bottom = figure.subfigures(2, squeeze=False)[:, 0]
    colours = ("gray", "magma", "turbo", "viridis")
    for axes, (name, values), colour in zip(
        top.subplots(1, 4), images.items(), colours, strict=True
    ):
        low, high = np.nanquantile(values, [0.01, 0.99]) if np.isfinite(values).any() else (0, 1)
        top.colorbar(
            axes.imshow(values, colour, vmin=low, vmax=high, interpolation="nearest"), shrink=0.8
        )
        axes.set(title=name, xticks=[], yticks=[], facecolor="0.8")
    for axes, (name, values) in zip(bottom.subplots(1, 2), traces.items(), strict=True):
        axes.plot(times, values, linewidth=0.8)
        axes.set(title=f"one point, {name}", xlabel="time")
    return figure


def particles_figure(cloud: Cloud) -> Figure:
    """The surface with its fibres, and a cut that shows the faces and the transmural field."""
    figure = Figure(figsize=(13, 4.6), layout="constrained")
    surface, faces, depth = figure.subplots(1, 3)
    front, _, cut = heart_views(cloud, 300)
    frame = upright(cloud)
    position, fibre = cloud.position @ frame.T, cloud.fibre @ frame.T
    shown = np.unique(front[front >= 0])
    arrows = {
        "pivot": "middle",
        "headwidth": 1,
        "headlength": 0,
        "headaxislength": 0,
        "scale_units": "xy",
    }
    surface.quiver(
        *position[shown, :2].T,
        *fibre[shown, :2].T,
        position[shown, 2],
        scale=0.7 / cloud.spacing,
        **arrows,
    )
    surface.set(title="the surface and its fibres", aspect="equal")
    palette = ListedColormap(["0.8", "tab:green", "tab:red", "tab:blue"])
    image = faces.imshow(
        np.where(cut < 0, np.nan, cloud.face[cut]),
        palette,
        vmin=-0.5,
        vmax=3.5,
        interpolation="nearest",
    )
    figure.colorbar(image, shrink=0.7).set_ticks(
        list(Face), labels=[face.name.lower() for face in Face]
    )
    figure.colorbar(
        depth.imshow(np.where(cut < 0, np.nan, cloud.transmural[cut]), vmin=0, vmax=1), shrink=0.7
    )
    faces.set(title="a cut: faces", xticks=[], yticks=[])
    depth.set(title="a cut: transmural depth", xticks=[], yticks=[])
    return figure
