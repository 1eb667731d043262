"""Movies as a plotting program exports them."""

import av
import numpy as np


def page(levels, colours, tissue, bar="upright"):
    """(frame, 96, 128, rgb): the tissue on black, and its bar, on white. `colours` maps 0..1."""
    pages = np.ones((len(levels), 96, 128, 3))
    pages[:, 4:68, 4:84] = colours(levels)[..., :3] * tissue[..., None]
    if bar == "upright":
        pages[:, 4:68, 100:110] = colours(np.linspace(1, 0, 64))[:, None, :3]
    elif bar:
        pages[:, 78:88, 4:84] = colours(np.linspace(0, 1, 80))[:, :3]
    return np.rint(255 * pages).astype(np.uint8)


def write_video(
    path, pictures, codec="libx264", pixels="yuv420p", times=None, title=None, **options
):
    layout = "rgb24" if pictures.ndim == 4 else "gray16le" if pictures.itemsize > 1 else "gray"
    with av.open(path, "w") as file:
        file.metadata.update({"title": title} if title else {})
        stream = file.add_stream(codec, 25, options or {"crf": "12"}, pix_fmt=pixels)
        stream.codec_context.height, stream.codec_context.width = pictures.shape[1:3]
        for time, picture in zip(times or range(len(pictures)), pictures, strict=True):
            frame = av.VideoFrame.from_ndarray(picture, layout)
            frame.pts = time
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return path
