"""Saving a figure, and the picture of particles."""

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
