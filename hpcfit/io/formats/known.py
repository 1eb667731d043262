"""Which reader opens which file, and what is said when it cannot."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats import arrays, traces
from hpcfit.io.formats.cameras import andor, micam, nikon, zeiss
from hpcfit.io.formats.pictures import folders, images, tiffs, videos
from hpcfit.io.formats.stored import Stored

PICKLE_MAGIC = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))
READERS: dict[str, Callable[[Path, str | None], Stored]] = {
    **dict.fromkeys((".nc", ".nc4"), arrays.read_netcdf),
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    ".mat": arrays.read_mat,
    **dict.fromkeys((".h5", ".hdf5"), arrays.read_hdf5),
    **dict.fromkeys(images.TIFFS, tiffs.read_tiff),
    **dict.fromkeys(videos.CONTAINERS, videos.read_video),
    **dict.fromkeys((".gsd", ".gsh"), micam.read_gsd),
    ".rsh": micam.read_rsh,
    ".dat": traces.read_dat,
    ".nd2": nikon.read_nd2,
    ".czi": zeiss.read_czi,
    ".sif": andor.read_sif,
    **dict.fromkeys((".csv", ".tsv", ".txt"), traces.read_table),
}


def open_array(path: Path, var: str | None = None) -> Stored:
    if not path.exists():
        raise InputError(f"{path}: no such file")
    with readable(path):
        stored = folders.read_folder(path, var) if path.is_dir() else _reader(path)(path, var)
    if np.dtype(stored.values.dtype).kind not in "fiub":
        raise InputError(f"{path}: it holds {stored.values.dtype} values, not real numbers")
    return stored


def _reader(path: Path) -> Callable[[Path, str | None], Stored]:
    with path.open("rb") as file:
        head = file.read(2)
    if not head:
        raise InputError(f"{path}: the file is empty")
    if head in PICKLE_MAGIC:
        raise InputError(f"{path}: a pickle, which could run code; save it with numpy.save")
    if path.suffix.lower() not in READERS:
        known = ", ".join(READERS)
        raise InputError(f"{path}: unknown file type; hpcfit reads {known} and folders of images")
    return READERS[path.suffix.lower()]


@contextlib.contextmanager
def readable(path: Path) -> Iterator[None]:
    """A reader raises EOFError where it knows that the file is cut short. Else it may be sound."""
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path}: no permission to read it") from None
    except EOFError as error:
        raise InputError(f"{path}: truncated ({error}); copy it again") from None
    except Exception as error:  # each format's library fails in its own way
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise InputError(
            f"{path}: hpcfit cannot read it ({cause:.200}). If the program that wrote it still "
            "can, export it in another format; if not, it is truncated or damaged"
        ) from None
