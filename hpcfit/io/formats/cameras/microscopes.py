"""What the readers that lean on a microscope format's own library share."""

import importlib
import io
import os
import threading
from pathlib import Path
from types import ModuleType

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats.stored import Coordinate

EXPORT = "export it as OME-TIFF"


def library(path: Path, name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{path}: reading it needs the library {name} ({error}); pip install 'hpcfit[all]'"
        ) from None


class Bounded(io.BufferedIOBase):
    """A file that refuses to be read past its end, and that no library can map into memory.

    Given a plain one, they allocate whatever a damaged header says, or wait for ever at the end.
    """

    def __init__(self, path: Path, magic: bytes, kind: str) -> None:
        self.file, self.size = path.open("rb"), path.stat().st_size
        self.lock = threading.Lock()  # for whoever seeks and then reads
        if not magic.startswith(self.file.read(len(magic))):
            raise InputError(f"{path}: it does not begin as {kind} does; {EXPORT}")
        self.file.seek(0)

    def read(self, size: int | None = -1) -> bytes:
        if size is None or size < 0:
            raise ValueError("a negative length")
        self.require(self.file.tell() + size)
        return self.file.read(size)

    def require(self, end: int) -> None:
        if end > self.size:
            raise EOFError(f"{self.size:,} bytes of at least {end:,}")

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self.file.seek(offset, whence)

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.file.tell()

    def close(self) -> None:
        if hasattr(self, "file"):
            self.file.close()
        super().close()


def stamps(axis: int, milliseconds: np.ndarray, source: str) -> dict[int, Coordinate]:
    """None where a camera that does not stamp its frames left zeros or blanks in their place."""
    if len(milliseconds) < 2 or not (np.abs(milliseconds) < 1e15).all():
        return {}
    times = milliseconds - milliseconds[0]
    return {axis: Coordinate(times, "ms", source)} if times[-1] > 0 else {}
