"""Walks the header of a netCDF-3 file, as the library allocates whatever its counts say."""

from pathlib import Path

TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def check_classic_header(path: Path) -> None:
    size = path.stat().st_size
    with path.open("rb") as file:
        magic = file.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return
        count_bytes, offset_bytes = 8 if magic[3] == 5 else 4, 4 if magic[3] == 1 else 8

        def skip(length: int) -> None:
            if length > size - file.tell():
                raise EOFError("it is shorter than its header says")
            file.seek(length + -length % 4, 1)

        def count(each: int) -> int:
            """Of things that take at least `each` bytes."""
            field = file.read(count_bytes)
            if len(field) < count_bytes or int.from_bytes(field) * each > size - file.tell():
                raise EOFError("it is shorter than its header says")
            return int.from_bytes(field)

        def entries() -> range:
            skip(4)  # the list's tag
            return range(count(8))

        def skip_name() -> None:
            if not 0 < (length := count(1)) <= 256:
                raise ValueError(f"a name in its header takes {length:,} bytes")
            skip(length)

        def type_bytes() -> int:
            if (code := int.from_bytes(file.read(4))) not in TYPE_BYTES:
                raise ValueError(f"its header names an unknown type, {code}")
            return TYPE_BYTES[code]

        def skip_attributes() -> None:
            for _ in entries():
                skip_name()
                skip(type_bytes() * count(1))

        skip(count_bytes)  # the number of records
        for _ in entries():  # dimensions
            skip_name()
            skip(count_bytes)
        skip_attributes()
        for _ in entries():  # variables
            skip_name()
            skip(count_bytes * count(1))
            skip_attributes()
            type_bytes()
            skip(count_bytes + offset_bytes)
