"""NumPy's .npy, and the .npz that is a zip of them."""

import dataclasses
import io
import struct
import warnings
import zipfile
from pathlib import Path

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats.arrays.spans import (
    SLAB_BYTES,
    Held,
    Inflated,
    Plain,
    Span,
    laid_out,
    share_of,
)
from hpcfit.io.formats.arrays.variables import movie_among
from hpcfit.io.formats.lazy import Lazy
from hpcfit.io.formats.stored import Stored

PICKLED = "pickled Python objects, which could run code; save a plain array"
GZIP_HEAD = b"\x1f\x8b\x08" + bytes(7)  # under which zlib tests a zip member's checksum
HEADER_BYTES = 2**14  # more than numpy accepts


def read_npy(path: Path, var: str | None) -> Stored:
    values = _array(Plain(path, 0, path.stat().st_size))
    if values.dtype.hasobject:
        raise InputError(f"{path}: {PICKLED}")
    return Stored(values=values)


def read_npz(path: Path, var: str | None) -> Stored:
    with path.open("rb") as file:
        start = file.read(4)
    if start == np.lib.format.MAGIC_PREFIX[:4]:
        return read_npy(path, var)
    if start == b"PK\x03\x04" and not zipfile.is_zipfile(path):
        raise EOFError("the list of its arrays, which comes last, is missing")
    with zipfile.ZipFile(path) as archive:
        members = {x.filename[:-4]: x for x in archive.infolist() if x.filename.endswith(".npy")}
        spans = {name: _span(path, archive, member) for name, member in members.items()}
        found = {name: _array(span) for name, span in spans.items()}
        arrays = {name: x for name, x in found.items() if not x.dtype.hasobject}
        pickled = found.keys() - arrays.keys()
        if pickled and (var in pickled or not any(x.shape for x in arrays.values())):
            raise InputError(f"{path}: {PICKLED}")
        stored = movie_among(path, arrays, var, {})
        span = spans[stored.variable]
        if isinstance(span, Plain) and span.size <= SLAB_BYTES:
            archive.read(members[stored.variable])  # tests its checksum, while that is cheap
    return dataclasses.replace(stored, compressed_bytes=share_of(span, stored.values))


def _span(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Span:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # not numpy's doing
        return Held(archive.read(member))
    # A member's own header may be longer than the list at the end says.
    magic, *lengths = struct.unpack("<4s22xHH", Plain(path, member.header_offset, 30).read(0, 30))
    if magic != b"PK\x03\x04":
        raise ValueError(f"{member.filename} is not where it is listed")
    packed = Plain(path, member.header_offset + 30 + sum(lengths), member.compress_size)
    if member.compress_type == zipfile.ZIP_STORED:
        return packed
    tail = struct.pack("<II", member.CRC, member.file_size % 2**32)
    return Inflated(packed, member.file_size, GZIP_HEAD, tail)


def _array(span: Span) -> Lazy:
    """One of objects has no values, so that nothing can unpickle them."""
    head, npy = io.BytesIO(span.read(0, HEADER_BYTES)), np.lib.format
    is_first = npy.read_magic(head) == (1, 0)
    with warnings.catch_warnings(action="ignore"):  # of headers that Python 2 wrote
        header = npy.read_array_header_1_0(head) if is_first else npy.read_array_header_2_0(head)
    shape, fortran, dtype = header
    return laid_out(span, head.tell(), (0,) if dtype.hasobject else shape, dtype, fortran)
