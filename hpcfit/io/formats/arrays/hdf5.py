"""HDF5, also as MATLAB 7.3 writes it."""

import dataclasses
import io
import math
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats.arrays.chunks import bounded, cache_for
from hpcfit.io.formats.arrays.scales import as_text, is_telling
from hpcfit.io.formats.arrays.variables import axis_names, movie_among, plain_unit
from hpcfit.io.formats.lazy import Lazy
from hpcfit.io.formats.stored import Coordinate, Stored
from hpcfit.io.netcdf import Memory, Place

AXES_ATTRIBUTES = ("DIMENSION_LABELS", "axes", "dims", "dimensions")
HEAP = b"GCOL\x01\0\0\0"
END_BYTES = 2**23


def is_hdf5(path: Path) -> bool:
    import h5py

    return h5py.is_hdf5(path)


def open_hdf5(path: Place, **cache: Any) -> Any:
    import h5py

    if isinstance(path, Path):
        _check_heaps(path)
    try:
        return h5py.File(io.BytesIO(path.content) if isinstance(path, Memory) else path, **cache)
    except OSError as error:
        if "truncated file" in str(error):
            raise EOFError("it is shorter than its header says") from None
        raise


def _check_heaps(path: Path) -> None:
    """HDF5 loops for ever on an entry of no length in a heap of strings. Most lie near an end."""
    with path.open("rb") as file:
        for start in {0, max(0, path.stat().st_size - END_BYTES)}:
            file.seek(start)
            for found in re.finditer(HEAP + b"(.{8})", content := file.read(END_BYTES), re.DOTALL):
                at, stop = found.end(), found.start() + int.from_bytes(found[1], "little")
                while at + 16 <= min(stop, len(content)):
                    number, size = struct.unpack_from("<H6xQ", content, at)
                    if not (length := (16 + size + -size % 8) % 2**64 if number else size):
                        raise ValueError("a heap of its strings has an entry of no length")
                    at += length


def contents(file: Any) -> tuple[dict[str, Any], dict[str, str]]:
    """Its groups and datasets; and apart, the names whose values lie in another file, and which.

    No link to another file is followed.
    """
    import h5py

    items, elsewhere = {"": file}, {}
    links: list[tuple[bytes, int]] = []
    file.id.links.visit(lambda name, link: links.append((name, link.type)), info=True)
    for key, kind in links:
        name = key.decode(errors="replace")
        if kind == h5py.h5l.TYPE_EXTERNAL:
            elsewhere[name] = file.id.links.get_val(key)[0].decode(errors="replace")
        elif kind == h5py.h5l.TYPE_HARD and not name.startswith("#"):  # MATLAB's cells
            item = file[key]
            is_dataset = isinstance(item, h5py.Dataset)
            if is_dataset and item.is_virtual:  # even its shape may be read from the others
                elsewhere[name] = ", ".join(sorted({x.file_name for x in item.virtual_sources()}))
            elif is_dataset and item.external:
                elsewhere[name] = item.external[0][0]
            else:
                items[name] = item
    return items, elsewhere


def refusal(path: Place, name: str, other: str) -> InputError:
    return InputError(
        f"{path}: its {name} is kept in another file ({other:.200}), and hpcfit reads only those "
        "that you name; give that file, or save the values themselves in one"
    )


def read_hdf5(path: Path, var: str | None, matlab: bool = False) -> Stored:
    var = var and var.lstrip("/")
    with open_hdf5(path) as file:
        stored, key = _described(path, file, var, matlab)
        dataset, cache = file[key], {}
        if dataset.chunks and dataset.id.get_create_plist().get_nfilters():
            size, slots = cache_for(dataset, dataset.chunks, stored.axes)
            cache = {"rdcc_nbytes": size, "rdcc_nslots": slots, "rdcc_w0": 0}
            stored.compressed_bytes = min(dataset.id.get_storage_size(), path.stat().st_size)
        if _is_unfinished(dataset):
            doubt = f"parts of {stored.variable} were never written, and are read as"
            stored.warnings += (f"{doubt} {dataset.fillvalue}; leave them out with --frames",)
    stored.values = values = bounded(
        path, open_hdf5(path, **cache)[key]
    )  # a cache is set on opening
    if not matlab:
        return stored
    last = len(values.shape) - 1  # MATLAB stores its axes last first
    return dataclasses.replace(
        stored,
        values=Lazy(lambda index: values[index[::-1]].T, values.shape[::-1], values.dtype, -1),
        axes=stored.axes[::-1],
        coordinates={last - axis: x for axis, x in stored.coordinates.items()},
    )


def _described(path: Path, file: Any, var: str | None, matlab: bool) -> tuple[Stored, str]:
    """Also returns the movie's name in HDF5."""
    import h5py

    def shown(key: str) -> str:
        return key.replace("/", ".") if matlab else key

    items, elsewhere = contents(file)
    arrays, beside = {}, {}
    for key, item in items.items():
        for label in filter(is_telling, map(str, item.attrs)):
            beside[f"{shown(key)}/{label}".lstrip("/")] = item.attrs[label]
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            continue
        if matlab and ("MATLAB_empty" in item.attrs or "MATLAB_object_decode" in item.attrs):
            continue
        is_text = matlab and as_text(item.attrs.get("MATLAB_class")) == "char"
        if item.dtype.kind in "fiub" and not is_text:
            arrays[shown(key)] = item
        elif is_telling(key) and item.size < 64:
            beside[shown(key)] = "".join(map(chr, item[()].ravel())) if is_text else item[()]
    has_movie = any(math.prod(x.shape) > 1 and x.ndim > 1 for x in arrays.values())
    for key, other in elsewhere.items():
        if (
            f"{shown(var)}/".startswith((f"{shown(key)}/", f"{shown(key)}."))
            if var
            else not has_movie
        ):
            raise refusal(path, shown(key), other)
    stored = movie_among(path, arrays, var and shown(var), beside)
    if elsewhere and not var:
        doubt = f"it leaves {', '.join(elsewhere):.200} in other files, which are not read"
        stored.warnings += (f"{doubt}; if {stored.variable} is the movie, say so with --var",)
    return _with_axes(path, stored, {x.id for x in arrays.values()}), stored.values.name


def _with_axes(path: Path, stored: Stored, own: set[Any]) -> Stored:
    """From its labels or dimension scales, if they say which is time. `own` are safe to read."""
    dataset = stored.values
    scales = {a: dim[0] for a, dim in enumerate(dataset.dims) if len(dim) and dim[0].id in own}
    spellings = [_spelt(dataset.attrs[x]) for x in AXES_ATTRIBUTES if x in dataset.attrs]
    spellings += [
        [scales[a].name.split("/")[-1] if a in scales else "" for a in range(dataset.ndim)]
    ]
    named = (axis_names(tuple(x), dataset.shape) for x in spellings if len(x) == dataset.ndim)
    if not (axes := next((names for names in named if "time" in names), ())):
        return stored
    coordinates = {
        axis: Coordinate(
            bounded(path, x)[...].astype(float), plain_unit(unit), f"the coordinate {x.name[1:]}"
        )
        for axis, x in scales.items()
        if x.shape == (dataset.shape[axis],) and (unit := as_text(x.attrs.get("units")))
    }
    return dataclasses.replace(stored, axes=axes, coordinates=coordinates)


def _spelt(attribute: Any) -> list[str]:
    """From ["t", "y", "x"], "time, y, x" or "TYX"."""
    if not (text := as_text(attribute)):
        return [as_text(name) for name in np.ravel(attribute)]
    words = re.findall(r"\w+", text)
    return words if len(words) > 1 else list(text)


def _is_unfinished(dataset: Any) -> bool:
    if not dataset.chunks:
        return dataset.id.get_storage_size() < dataset.nbytes
    counts = (-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
    return dataset.id.get_num_chunks() < math.prod(counts)
