"""Single pictures."""

from pathlib import Path

import numpy as np

from hpcfit.errors import InputError


def _grey(image: np.ndarray, colour: int) -> np.ndarray:
    if colour < 0:
        return image
    channels = 3 if image.shape[colour] > 2 else 1  # without alpha
    return np.take(image, range(channels), colour).mean(colour, dtype=np.float32)


def read_image(path: Path) -> np.ndarray:
    import imageio.v3 as imageio

    try:
        image = imageio.imread(
            path, plugin="tifffile" if "tif" in path.suffix.lower() else "pillow"
        )
    except (OSError, ValueError, SyntaxError):
        raise InputError(f"{path}: missing, truncated or damaged; copy it again") from None
    return _grey(image, 2 if image.ndim == 3 else -1)
