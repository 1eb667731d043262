"""MATLAB's .mat: version 7.3, which is HDF5, and the earlier ones.

SciPy reads those only whole, and can crash on a damaged one, so their headers are walked here,
as MathWorks' "MAT-File Format" lays them out.
"""

import dataclasses
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.io.formats.arrays import hdf5
from hpcfit.io.formats.arrays.scales import is_telling, leaf
from hpcfit.io.formats.arrays.spans import Inflated, Plain, Span, laid_out, share_of
from hpcfit.io.formats.arrays.variables import movie_among
from hpcfit.io.formats.lazy import Lazy
from hpcfit.io.formats.stored import Stored

NUMBERS = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4"), 1))
NUMBERS |= {9: "f8", 12: "i8", 13: "u8"}
V4_NUMBERS = ("f8", "f4", "i4", "i2", "u2", "u1")
MATRIX, COMPRESSED = 14, 15  # types of element
CELL, STRUCT, OBJECT, CHAR, NUMERIC = 1, 2, 3, 4, range(6, 16)  # classes of matrix
COMPLEX = 0x800
LONGEST_HEADER = 2**22

Found = Iterator[tuple[str, Lazy | str, int]]  # a name, an array or a text, its compressed bytes


def read_mat(path: Path, var: str | None) -> Stored:
    file = Plain(path, 0, path.stat().st_size)
    head = file.read(0, 128)
    if hdf5.is_hdf5(path):
        stored = hdf5.read_hdf5(path, var, matlab=True)
    else:
        found = [*(_version_4(file) if 0 in head[:4] else _version_5(file, head))]
        arrays = {name: x for name, x, _ in found if isinstance(x, Lazy)}
        stored = movie_among(path, arrays, var, {n: x for n, x, _ in found if isinstance(x, str)})
        stored.compressed_bytes = {name: size for name, _, size in found}[stored.variable]
    if leaf(stored.variable) == "potvals" and len(stored.values.shape) == 2:  # Utah's time series
        return dataclasses.replace(stored, axes=("lead", "time"))
    return stored


def _version_4(file: Plain) -> Found:
    at = 0
    while at < file.size:
        head = Plain(file.path, at, 20).read(0, 20)
        order = "<" if int.from_bytes(head[:4], "little") < 1000 else ">"
        code, rows, columns, parts, length = struct.unpack(f"{order}5I", head)
        if code % 1000 >= 60 or code >= 2000 or parts > 1 or not 0 < length < 256:
            raise ValueError("it is not a MATLAB file")
        name, at = _name(file.read(at + 20, length)), at + 20 + length
        dtype = np.dtype(order + V4_NUMBERS[code % 100 // 10])
        values = _array(file, at, _squeezed((rows, columns)), dtype, parts)
        if code % 10 == 0:  # neither text nor sparse
            yield name, values, 0
        at += rows * columns * dtype.itemsize * (1 + parts)


def _version_5(file: Plain, head: bytes) -> Found:
    if head.startswith(b"MATLAB 7.3") or (head.startswith(b"MATLAB") and len(head) < 128):
        raise EOFError("nothing sound follows its title")
    if not (order := {b"IM": "<", b"MI": ">"}.get(head[126:])):
        raise ValueError("it is not a MATLAB file; from Octave, save with -v7")
    at = 128
    while at < file.size:
        kind, size = struct.unpack(f"{order}II", Plain(file.path, at, 8).read(0, 8))
        span: Span = Plain(file.path, at, 8 + size)
        if kind == COMPRESSED:
            packed = Plain(file.path, at + 8, size)
            tag = zlib.decompressobj().decompress(packed.read(0, 2**12), 8)
            span = Inflated(packed, 8 + struct.unpack(f"{order}II", tag)[1])
        yield from _matrix(_Elements(span, order, 0, span.size), None)
        at += 8 + size


@dataclasses.dataclass
class _Elements:
    """A cursor over the tagged elements between two bytes."""

    span: Span
    order: str
    at: int
    stop: int

    def skip(self) -> tuple[int, int, int]:
        """Returns the next one's type, first byte and size."""
        if self.at + 8 > self.stop:
            raise ValueError("a variable lacks a part")
        kind, size = struct.unpack(f"{self.order}II", self.span.read(self.at, 8))
        start, self.at = self.at + 8, self.at + 8
        if kind >> 16:  # up to four bytes share the tag
            return kind & 0xFFFF, start - 4, min(kind >> 16, 4)
        if start + size > self.stop:
            raise ValueError("a variable is longer than its place")
        self.at += size + -size % 8
        return kind, start, size

    def read(self) -> bytes:
        _, start, size = self.skip()
        if size > LONGEST_HEADER:
            raise ValueError(f"a variable's header takes {size:,} bytes")
        return self.span.read(start, size)

    def integers(self) -> list[int]:
        return np.frombuffer(self.read(), f"{self.order}i4").tolist()


def _matrix(outer: _Elements, name: str | None) -> Found:
    """The next one, and those within it if it is a single struct or cell."""
    kind, start, size = outer.skip()
    if kind != MATRIX:
        raise ValueError(f"an element of type {kind} stands where a variable should")
    parts = dataclasses.replace(outer, at=start, stop=start + size)
    flags = parts.integers()[0] if size else 0
    if (kind := flags & 0xFF) not in (CELL, STRUCT, OBJECT, CHAR, *NUMERIC):
        return
    shape, own_name = _squeezed(parts.integers()), _name(parts.read())
    if not (name := name or own_name):  # MATLAB's own store of objects
        return
    if kind in NUMERIC:
        code, start, size = parts.skip()
        if code not in NUMBERS or size != math.prod(shape) * np.dtype(NUMBERS[code]).itemsize:
            raise ValueError(f"the values of {name} do not fit its shape")
        values = _array(parts.span, start, shape, parts.order + NUMBERS[code], flags & COMPLEX)
        yield name, values, share_of(parts.span, values)
    elif kind == CHAR and is_telling(name) and len(shape) <= 1:
        yield name, parts.read().replace(b"\0", b"").decode(errors="replace"), 0  # 8 or 16 bits
    elif kind == CELL and not shape:
        yield from _matrix(parts, name)
    elif kind in (STRUCT, OBJECT) and not shape:
        if kind == OBJECT:
            parts.skip()  # the name of its class
        length, fields = parts.integers()[0], parts.read()
        for first in range(0, len(fields), max(1, length)):
            yield from _matrix(parts, f"{name}.{_name(fields[first : first + length])}")


def _array(span: Span, start: int, shape: tuple[int, ...], dtype: Any, is_complex: int) -> Lazy:
    """A complex one only says so, to be refused."""
    values = laid_out(span, start, shape, dtype, fortran=True)
    return dataclasses.replace(values, dtype=np.dtype(complex)) if is_complex else values


def _squeezed(shape: Any) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _name(padded: bytes) -> str:
    return padded.partition(b"\0")[0].decode("latin-1")
