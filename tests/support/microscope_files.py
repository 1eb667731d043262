"""Writes a (time, y, x) movie as microscopes do: 2 ms a frame, and 0.3 mm a pixel if they say.

CZI files come from Zeiss's own writer. ND2 and SIF have no public one, so theirs are minimal.
"""

import struct
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw import czi as zeiss

ZSTD_SHUFFLED = "zstd1:ExplicitLevel=1;PreProcess=HiLoByteUnpack"


def nd2(folder, movie) -> Path:
    return write_nd2(folder / "movie.nd2", movie[..., None], [time_loop(len(movie))])


def nd2_compressed(folder, movie) -> Path:
    loops = [time_loop(len(movie))]
    return write_nd2(folder / "compressed.nd2", movie[..., None], loops, compressed=True)


def czi(folder, movie) -> Path:
    path = write_czi(folder / "movie.czi", czi_frames(movie), increment=0.001)
    return with_stamps(path, 700 + 0.002 * np.arange(len(movie)))


def czi_compressed(folder, movie) -> Path:
    return write_czi(folder / "compressed.czi", czi_frames(movie), compression=ZSTD_SHUFFLED)


def sif(folder, movie) -> Path:
    """It gives no pixel size."""
    return write_sif(folder / "movie.sif", movie)


def time_loop(count, period=2.0):
    return 1, dict(uiCount=count, dStart=0.0, dPeriod=period, dDuration=0.0)


def position_loop(*names):
    return 2, dict(Points={f"p{i}": dict(dPosName=name) for i, name in enumerate(names)})


def z_loop(count, step):
    return 4, dict(uiCount=count, dZStep=step)


def write_nd2(
    path, frames, loops, times=None, names=("Di-4",), um=300.0, compressed=False, lost=()
):
    """`frames` is (frame, y, x, component), and the outermost of the `loops` comes first."""
    frames = np.asarray(frames, "<u2")
    count, height, width, components = frames.shape
    times = 5000 + 2.0 * np.arange(count) if times is None else np.asarray(times, float)
    row = -(-2 * width * components // 4) * 4
    form = dict(uiWidth=width, uiWidthBytes=row, uiHeight=height, uiComp=components)
    form |= dict(uiBpcInMemory=16, uiBpcSignificant=16, uiSequenceCount=count)
    probe = dict(uiCompCount=components // len(names), pFluorescentProbe=dict(m_sName="dye"))
    planes = {f"a{i}": dict(sDescription=name, **probe) for i, name in enumerate(names)}
    picture = dict(bCalibrated=um is not None, dCalibration=um or 1.0)
    picture["sPicturePlanes"] = dict(uiCount=len(names), sPlaneNew=planes)
    experiment = {}
    for kind, parameters in reversed(loops):
        inner = dict(ppNextLevelEx=dict(i0=experiment)) if experiment else {}
        experiment = dict(eType=kind, uLoopPars=parameters, **inner)
    form["eCompression"] = 0 if compressed else 2
    chunks = {
        b"ImageAttributesLV!": _variant("SLxImageAttributes", form),
        b"ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
        b"ImageMetadataLV!": _variant("SLxExperiment", experiment),
        b"CustomData|AcqTimesCache!": times.tobytes(),
    }
    index = []
    with path.open("wb") as file:

        def write(name, data, room=0):
            name_field = name.ljust(room, b"\0")
            index.append(name + struct.pack("<QQ", file.tell(), len(data)))
            file.write(struct.pack("<IIQ", 0x0ABECEDA, len(name_field), len(data)))
            file.write(name_field + data)

        write(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"))
        for name, data in chunks.items():
            write(name, data)
        for number in sorted(set(range(count)) - set(lost)):
            data = b"".join(line.tobytes().ljust(row, b"\0") for line in frames[number])
            data = zlib.compress(data) if compressed else data
            write(b"ImageDataSeq|%d!" % number, times[number].tobytes() + data, 4072)
        end = b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", file.tell())
        write(b"ND2 FILEMAP SIGNATURE NAME 0001!", b"".join(index[1:]) + end)
    return path


def _variant(name, value):
    label = bytes([len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, dict):
        items = b"".join(_variant(*item) for item in value.items())
        head = struct.pack("<IQ", len(value), 13 + len(label) + len(items))
        return b"\x0b" + label + head + items + bytes(8 * len(value))
    if isinstance(value, str):
        return b"\x08" + label + f"{value}\0".encode("utf-16-le")
    kind, code = {bool: (1, "?"), int: (3, "<I"), float: (6, "<d")}[type(value)]
    return bytes([kind]) + label + struct.pack(code, value)


def czi_frames(movie, scene=0, corner=(0, 0), **plane):
    return [
        dict(data=np.atleast_3d(frame), plane=dict(T=t, **plane), scene=scene, location=corner)
        for t, frame in enumerate(np.asarray(movie, np.uint16))
    ]


def write_czi(path, tiles, names=("Di-4",), metres=3e-4, increment=0.002, compression=None):
    with zeiss.create_czi(str(path), exist_ok=True, compression_options=compression) as writer:
        for tile in tiles:
            writer.write(**tile)
        scales = dict.fromkeys(("scale_x", "scale_y", "scale_z"), metres)
        writer.write_metadata(channel_names=dict(enumerate(names)), **scales)
    with zeiss.edit_czi(str(path)) as editor:
        builder = editor.begin_edit()
        root = ElementTree.fromstring(builder.get_xml())
        element = root.find("Metadata/Information/Image/Dimensions")
        for tag in ("T", "Positions", "Interval", "Increment"):
            element = ElementTree.SubElement(element, tag)
        element.text = str(increment)
        builder.set_xml(ElementTree.tostring(root, encoding="unicode"))
        builder.commit()
    return path


def with_stamps(path, seconds):
    """Adds ZEN's list of stamps, which Zeiss's writer for Python cannot."""
    start = path.stat().st_size
    entry = struct.pack("<2s10xq20x8s80s", b"A1", start, b"CZTIMS", b"TimeStamps")
    data = struct.pack(f"<ii{len(seconds)}d", 8 + 8 * len(seconds), len(seconds), *seconds)
    attachment = _segment(b"ZISRAWATTACH", struct.pack("<i12x128s112x", len(data), entry) + data)
    with path.open("r+b") as file:
        file.seek(start)
        file.write(attachment + _segment(b"ZISRAWATTDIR", struct.pack("<i252x", 1) + entry))
        file.seek(104)
        file.write(struct.pack("<q", start + len(attachment)))
    return path


def write_czi_blocks(path, blocks):
    """What Zeiss's writer cannot: each is (dimensions, compression, tags, data), of 16 bits.

    A dimension is (start, size, stored size).
    """
    body, entries = b"", []
    for dimensions, compression, tags, data in blocks:
        entry = struct.pack(
            "<2siqii6xi", b"DV", 1, 544 + len(body), 0, compression, len(dimensions)
        )
        for name, span in dimensions.items():
            entry += struct.pack("<4sii4xi", name.encode(), *span)
        xml = f"<METADATA><Tags>{tags}</Tags></METADATA>".encode()
        head = struct.pack("<iiq240s", len(xml), 0, len(data), entry)
        body += _segment(b"ZISRAWSUBBLOCK", head + xml + data)
        entries.append(entry)
    header = _segment(b"ZISRAWFILE", struct.pack("<i48xq", 1, 544 + len(body)).ljust(512, b"\0"))
    directory = struct.pack("<i124x", len(entries)) + b"".join(entries)
    path.write_bytes(header + body + _segment(b"ZISRAWDIRECTORY", directory))
    return path


def _segment(name, data):
    room = -(-len(data) // 32) * 32
    return struct.pack("<16sqq", name, room, len(data)) + data.ljust(room, b"\0")


def write_sif(path, movie, microseconds=None, version=65567, second_list=False, stack_cycle=0.002):
    """Binned two by two, and exposed for 1.5 ms of each cycle."""
    count, height, width = movie.shape
    stamps = [f"{int(t):10d}" for t in ([0] * count if microseconds is None else microseconds)]
    area = f"1 {2 * height} {2 * width} 1"
    lines = [
        "Andor Technology Multi-Channel File",
        "65538 1",
        f"{version} 0 0 1 1700000000 -70 \0 \0 \0 \0 \0 0 0.0015 0.002 0.002 1 \0 {stack_cycle} "
        f"1e-07 0 1 {'0 ' * 24}0",
        "DU860_BV",
        "128 128 9",
        "movie.sif ",
        "65538 0",
        "",
        "65538 \1 \2 \3 \0 0 0",
        *["0 0"] * 10,
        "0 0 0 0 0 0 0 0",
        *["0 0"] * 8,
        "65540 \0 \0 \0 \0 \0 \0",
        *["0 1 0 0"] * 3,
        "0",
        "422",
        "24",
        "24",
        "12",
        "Pixel number6",
        "Counts12",
        f"Pixel number65541 {area} {count} 1 {movie.size} {height * width}",
        f"65538 {area} 2 2 0",
        *stamps,
        *(["1", *stamps] if second_list else ["0"]),
    ]
    with path.open("wb") as file:
        file.write("\n".join(lines).encode() + b"\n")
        for frame in movie:
            file.write(frame.astype("<f4").tobytes())
        file.write(b"0\n0\n0\n0\n")
    return path
