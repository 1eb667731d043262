"""A file that is cut short or altered gives a recording or one clear error, in bounded memory."""

import contextlib
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from support import camera_files, microscope_files
from support.awkward import paced_heart
from support.cases import write_netcdf
from support.inspecting import inspected
from support.videos import write_video

from hpcfit import InputError

MOVIE = paced_heart(52, (8, 10)).astype(np.uint16)
TRIALS = 24
MOST_BYTES = 2**28


def saved(name, write):
    def writer(folder, movie):
        write(folder / name, movie)
        return folder / name

    writer.__name__ = name
    return writer


def hdf5(path, movie):
    with h5py.File(path, "w") as file:
        file.create_dataset("v", data=movie, compression="gzip")


def table(path, movie):
    y, x = np.indices(movie.shape[1:]).reshape(2, -1)
    rows = [("x", x), ("y", y), *enumerate(movie.reshape(len(movie), -1))]
    path.write_text("\n".join(",".join(map(str, [name, *values])) for name, values in rows))


def images(path, movie):
    path.mkdir()
    for number, frame in enumerate(movie):
        tifffile.imwrite(path / f"t{number}.tif", frame)


WRITERS = [
    *camera_files.WRITERS,
    *(getattr(microscope_files, name) for name in ("nd2", "czi", "sif")),
    saved("a.npy", np.save),
    saved("a.npz", np.savez_compressed),
    saved("a.mat", lambda path, movie: scipy.io.savemat(path, {"s": {"v": movie, "fps": 500}})),
    saved("b.mat", lambda path, movie: scipy.io.savemat(path, {"v": movie}, do_compression=True)),
    saved("a.h5", hdf5),
    saved("a.nc", lambda path, movie: write_netcdf(path, movie, format="NETCDF3_CLASSIC")),
    saved("a.tif", lambda path, movie: tifffile.imwrite(path, movie, imagej=True)),
    saved("a.ome.tif", lambda path, movie: tifffile.imwrite(path, movie, compression="lzw")),
    saved("images", images),
    saved("a.csv", table),
    saved("a.txt", lambda path, movie: np.savetxt(path, list(enumerate(movie.mean((1, 2)))))),
    # Without loss, or the encoder would flatten so faint a beat into repeated frames.
    saved("a.mp4", lambda path, movie: write_video(path, (movie // 16).astype(np.uint8), crf="0")),
    saved("a.avi", lambda path, movie: write_video(path, movie, "ffv1", "gray16le")),
]


def damaged(content, rng):
    if rng.random() < 0.3:
        return content[: rng.integers(len(content))]
    altered = bytearray(content)
    for _ in range(rng.integers(1, 6)):  # headers lie at either end
        reach = rng.choice([64, 1024, len(content)])
        place = rng.integers(min(reach, len(content))) * rng.choice([1, 1, -1])
        altered[place] = rng.choice([0, 127, 255, rng.integers(256)])
    return altered


@pytest.mark.parametrize("write", WRITERS, ids=lambda write: write.__name__)
def test_a_damaged_file_is_inspected_or_refused(tmp_path, write):
    path, rng = write(tmp_path, MOVIE), np.random.default_rng(0)
    keys = {"dx": 1, "dt": 1, "channel": 0}
    assert inspected(path, **keys)["polarity"] == "down"
    files = sorted(file for file in tmp_path.rglob("*") if file.is_file())
    tracemalloc.start()
    try:
        for _ in range(TRIALS):
            content = (victim := files[rng.integers(len(files))]).read_bytes()
            victim.unlink()  # a library may still have it open
            victim.write_bytes(damaged(content, rng))
            with contextlib.suppress(InputError):
                inspected(path, **keys)
            victim.unlink()
            victim.write_bytes(content)
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()
