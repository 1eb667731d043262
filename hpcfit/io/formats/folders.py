"""Folders of images."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats import lazy
from hpcfit.io.formats.images import read_image
from hpcfit.io.formats.stored import Stored

IMAGES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp")
log = logging.getLogger(__name__)


def images_in(folder: Path) -> list[Path]:
    """In natural order: 2.png comes before 10.png."""

    def natural(path: Path) -> list[Any]:
        parts = re.split("([0-9]+)", path.name.lower())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    found = (path for path in folder.iterdir() if path.suffix.lower() in IMAGES)
    return sorted((path for path in found if not path.name.startswith(".")), key=natural)


def read_folder(path: Path, var: str | None) -> Stored:
    files = images_in(path)
    if not files:
        raise InputError(f"{path}: this folder holds no {', '.join(IMAGES)} images")
    patterns = [re.sub("[0-9]+", "#", file.name.lower()) for file in files]
    if len(set(patterns)) > 1:
        usual = max(set(patterns), key=patterns.count)
        odd = next(file for file, pattern in zip(files, patterns, strict=True) if pattern != usual)
        if patterns.count(usual) < 0.9 * len(files):
            raise InputError(f"{path}: {odd.name} is not named like {usual}; keep one movie here")
        log.warning("%s: %s is not named like the frames, and is left out.", path, odd.name)
        files = [file for file, pattern in zip(files, patterns, strict=True) if pattern == usual]

    def frame(file: Path, shape: tuple[int, ...] | None = None) -> np.ndarray:
        image = read_image(file)
        if shape and image.shape != shape:
            raise InputError(f"{file}: it is {image.shape}, and {files[0].name} is {shape}")
        return image

    shape = frame(files[0]).shape
    frames = lazy.frames(
        lambda wanted: (frame(files[i], shape) for i in wanted), (len(files), *shape)
    )
    return Stored(values=frames, axes=("time", "y", "x"), files=tuple(files))
