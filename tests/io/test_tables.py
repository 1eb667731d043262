"""Tables with units and thousands separators."""

import numpy as np
import pytest

from hpcfit import InputError
from hpcfit.io import tables
from hpcfit.io.formats.traces import read_table
from hpcfit.io.readers import open_recording
from hpcfit.io.start_table import read_starts

TIMES = 999 + np.arange(5) / 2
POINTS = np.array([[0.5, 2], [1.5, 2], [1200, 0.25]])
V = 431.25 * np.arange(15).reshape(5, 3) - 1500
NOTATIONS = [  # delimiter, thousands, decimal
    *((",", "", "."), (",", ",", "."), (",", ".", ","), ("\t", ",", "."), ("|", ",", ".")),
    *((";", ".", ","), (";", "'", "."), (";", "\u2019", ".")),
    *((";", space, ",") for space in " \xa0\u2009\u202f"),
]


def table(layout, delimiter=",", thousands="", decimal=".", units=None):
    def cell(value):
        if not isinstance(value, str):
            value = f"{value:,g}".translate({ord(","): thousands, ord("."): decimal})
        return f'"{value}"' if delimiter in value else value

    if layout == "long":
        rows = [("Time", "x", "y", "Vm")]
        rows += [(t, *POINTS[i], V[j, i]) for j, t in enumerate(TIMES) for i in range(3)]
    else:
        rows = [("Time", "A1", "A2", "A3"), ("x", *POINTS[:, 0]), ("y", *POINTS[:, 1])]
        rows += [(t, *v) for t, v in zip(TIMES, V, strict=True)]
    rows[1:1] = [units] if units else []
    return "".join(delimiter.join(map(cell, row)) + "\n" for row in rows)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "a.csv", None)

    return read


@pytest.fixture(params=[1, tables.BLOCK], ids=["by row", "whole"])
def blocks(request, monkeypatch):
    monkeypatch.setattr(tables, "BLOCK", request.param)


def assert_right(stored, points=POINTS):
    np.testing.assert_array_equal(stored.values, V)
    np.testing.assert_array_equal(stored.coordinates[0].values, TIMES)
    np.testing.assert_allclose(stored.points, points)


@pytest.mark.parametrize("layout", ["long", "wide"])
@pytest.mark.parametrize("notation", NOTATIONS, ids=ascii)
def test_thousands_separators(read, blocks, layout, notation):
    assert_right(read(table(layout, *notation)))


@pytest.mark.parametrize(
    ("units", "time", "length", "factor"),
    [
        (("ms", "mm", "mm", "mV"), "ms", "mm", 1),
        (("[msec]", "[cm]", "[mm]", "(mV)"), "ms", "cm", 0.1),
        (("s", "mm", "\xb5m", "-"), "s", "mm", 1e-3),
        (("ms", "", "", ""), "ms", "", 1),
        (("-", "px", "px", "1"), "", "px", 1),
    ],
)
def test_a_long_tables_units(read, units, time, length, factor):
    stored = read(table("long", units=units))
    assert_right(stored, POINTS * [1, factor])
    assert (stored.coordinates[0].unit, stored.scales["x"].unit) == (time, length)
    assert stored.variable == "Vm"


@pytest.mark.parametrize("place", [1, 3])
def test_a_wide_tables_units(read, place):
    lines = table("wide").replace("x,", "x (mm),").replace("y,", "y (cm),").splitlines()
    lines.insert(place, "[s],(mV),(mV),(V)")
    stored = read("\n".join(lines))
    np.testing.assert_array_equal(stored.values, V * [1, 1, 1000])
    np.testing.assert_array_equal(stored.points, POINTS * [1, 10])
    assert (stored.coordinates[0].unit, stored.notes) == ("s", ("its values are in mV",))


def test_comments_notes_and_gaps(read, blocks):
    lines = [f"{line}," for line in table("long").replace("Vm", "v,note").splitlines()]
    lines[0] = lines[0].rstrip(",")
    lines[2] += '"lead 1,200 was\nloose"'
    lines[5:5] = ['# a 5" dish', ",,,,", ""]
    text = "\n".join(lines)
    assert_right(read(text))
    assert np.isnan(read(text.replace("4537.5", "n/A")).values[-1, -1])
    with pytest.raises(InputError, match="line 20: 'high'"):
        read(text.replace("4537.5", "high"))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("1,200 0,125", [1.2, 0.125]),
        ("1,200 2,5", [1.2, 2.5]),
        ("1,200 2.5", [1200, 2.5]),
        ("1,200 1,000,000", [1200, 1e6]),
        ("1.200 2,5", [1200, 2.5]),
        ("1.200 3.125", [1.2, 3.125]),
        ("0,5 0.125 1,125", [0.5, 0.125, 1.125]),
        ("0.5 1,125 0,25", [0.5, 1.125, 0.25]),
    ],
)
def test_one_cell_settles_the_decimal_mark(read, blocks, cells, expected):
    rows = "".join(f"{time};0;{cell}\n" for time, cell in enumerate(cells.split()))
    assert read(f"time;x;v\n{rows}").values[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time;x;v\n0;0;7\n1;0;1,200\n", "line 3: '1,200' could be 1.2 or 1200.*save it"),
        ("time;x;v\n999;0;7\n1.000;0;7\n1.001;0;7\n", "line 3: '1.000' could be 1 or 1000"),
        ("time;x;v\n0;0;0.5\n1;0;1,20.5\n", "line 3: '1,20.5' is not a number"),
        ("time;x;v\n0;0;0.5\n1;0;1 2\n", "line 3: '1 2' is not a number"),
        ("time,x,v\n0,0,1\n1,0,1,200.25\n", "line 3 has more cells"),
        ("time,x,v\n0,0,1\n1,200.25,0,\n", "line 3 has more cells"),
        ("time,x,v,note\n0,0,1,200.25,\n", "line 2 has more cells"),
        ("x,1,200.5,3\n0,1,2\n", "line 2 has too few"),
        ("time,x,v\n0,0,1\n0,0,2\n", "two rows for one time, 0"),
        ("time,x,y,v\nms,mm,px,mV\n0,0,0,1\n", "different units"),
        ("time (s),x,v\nms,mm,mV\n0,0,1\n", "line 2 says ms where the header says s"),
        ("time,x,v\nms,mm,mV\n", "no samples"),
        ("0.1,0.2,0.3\n0.2,0.3,0.4\n", "matrix of leads without positions.*rows that begin x"),
        ("time;L1;L2\n0;0,5;-0,25\n", "matrix of leads without positions"),
        ("milk,eggs\nbread,tea\n", "gives no positions"),
    ],
)
def test_a_doubt_is_named(read, blocks, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_table_of_starts(tmp_path):
    def starts(text):
        (tmp_path / "starts.csv").write_text(text)
        return read_starts(tmp_path / "starts.csv", ["D", "tau"])

    expected = [{"D": 0.001, "tau": 1250}]
    assert starts('D,tau\nmm^2/ms,[ms]\n0.001,"1,250"') == expected
    assert starts("D;tau\n-;ms\n0,001;1.250") == expected
    with pytest.raises(InputError, match=r"line 2: '1,250' could be 1\.25 or 1250"):
        starts("D;tau\n1;1,250")
    with pytest.raises(InputError, match="line 2 has more cells"):
        starts("tau,D\n1,250.5,")


def test_units_reach_the_recording(tmp_path):
    (tmp_path / "a.tsv").write_text(table("long", "\t", ",", units=("ms", "mm", "mm", "mV")))
    recording = open_recording(tmp_path / "a.tsv")
    assert (recording.dt, recording.units) == (0.5, {"time": "ms", "length": "mm"})
    np.testing.assert_array_equal(recording.read(), V)
