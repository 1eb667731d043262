"""One site's trace, as people save it."""

import numpy as np
import pytest

from hpcfit.errors import InputError
from hpcfit.io.readers import open_recording

V = np.round(np.sin(np.arange(60) / 7) * 80.5 - 3.25, 4)
T = 0.5 * np.arange(60) + 10


def rows(pattern):
    return "".join(pattern.format(t=t, v=v, w=2 * v) + "\n" for t, v in zip(T, V, strict=True))


def opened(tmp_path, text, name="a.dat", encoding="utf-8", **options):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return open_recording(tmp_path / name, **options)


@pytest.mark.parametrize("name", ["a.dat", "a.txt", "a.csv"])
@pytest.mark.parametrize(
    "text",
    [
        rows("{v}"),
        rows("  {v:.6e}"),
        rows("{v},"),
        rows('"{v}"'),
        rows("{v}").replace("\n", "\r\n"),
        rows("{v:.4f}").replace(".", ","),
        "# cell 4\nVm (mV)\n" + rows("{v}") + "\n\n",
    ],
    ids=["plain", "padded", "commas", "quoted", "windows", "decimal commas", "header"],
)
def test_a_column_is_a_trace(tmp_path, text, name):
    trace = opened(tmp_path, text, name, dt=2)
    assert (trace.shape, trace.dt) == ((), 2)
    np.testing.assert_allclose(trace.read(), V, rtol=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("text", "unit"),
    [
        (rows("{t},{v}"), None),
        (rows("{t}, {v}"), None),
        (rows("   {t:8.3f}   {v:10.4f} "), None),
        (rows("{t}\t{v}"), None),
        ("Time (ms);Vm\n" + rows("{t};{v}").replace(".", ","), "ms"),
        ("recorded 3 May\nTime (ms) Vm (mV)\n" + rows("{t} {v}"), "ms"),
    ],
    ids=["comma", "comma and blank", "aligned", "tabs", "semicolon", "preamble"],
)
def test_a_first_column_gives_the_times(tmp_path, text, unit, encoding):
    trace = opened(tmp_path, text, encoding=encoding)
    assert (trace.start, trace.dt, trace.units.get("time")) == (10, 0.5, unit)
    np.testing.assert_allclose(trace.read(), V, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "var"),
    [
        ("time,Ca,Vm\n" + rows("{t},{w},{v}"), "Vm"),
        ("# time v ca\n" + rows("{t} {v} {w}"), "v"),
        (",time,v\n" + rows("7,{t},{v}"), None),
        (
            'ATF\t1.0\n1\t2\n"Mode=Gap Free"\n"Time (ms)"\t"Trace #1 (mV)"\n' + rows("{t}\t{v}"),
            None,
        ),
    ],
    ids=["by name", "numpy", "pandas", "axon"],
)
def test_titles_say_which_columns_are_the_time_and_the_signal(tmp_path, text, var):
    trace = opened(tmp_path, text, "a.txt", var=var)
    assert trace.dt == 0.5
    np.testing.assert_allclose(trace.read(), V, rtol=1e-6)


@pytest.mark.parametrize("header", ["Slice,Mean", "X,Y", ",v"])
def test_a_column_of_frame_numbers_is_no_clock(tmp_path, header):
    text = f"{header}\n" + "".join(f"{n},{v}\n" for n, v in enumerate(V))
    with pytest.raises(InputError, match="pass --dt"):
        opened(tmp_path, text, "a.csv")
    np.testing.assert_allclose(opened(tmp_path, text, "a.csv", dt=2).read(), V, rtol=1e-6)


def test_an_empty_cell_is_a_gap_and_moves_no_later_sample(tmp_path):
    text = "".join(f"{v}\n" if n not in (20, 21, 40) else "\n" for n, v in enumerate(V))
    expected = np.where(np.isin(np.arange(60), (20, 21, 40)), np.nan, V)
    np.testing.assert_allclose(opened(tmp_path, text, dt=1).read(), expected, rtol=1e-6)
    np.testing.assert_allclose(opened(tmp_path, rows("{v}\n"), dt=1).read(), V, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (rows("{v}"), {}, "pass --dt"),
        (rows("{v} {w}"), {"dt": 1}, "first column does not rise"),
        (rows("{t},{v}") + "nan,1\n", {}, "a time is missing"),
        ("time,Vm,Ca\n" + rows("{t},{v},{w}"), {}, "--var"),
        ("time,Vm\n" + rows("{t},{v}"), {"var": "Vn"}, "no column 'Vn'"),
        (rows("{v}") + "end\n", {"dt": 1}, "line 61: 'end' is not a number"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, options, cause):
    with pytest.raises(InputError, match=cause):
        opened(tmp_path, text, **options)


@pytest.mark.parametrize("pattern", ["{v}", "{t},{v}"])
@pytest.mark.parametrize("line", [9, 20, 48, 55])
def test_a_word_among_the_samples_is_refused_wherever_it_stands(tmp_path, pattern, line):
    lines = rows(pattern).splitlines()
    lines[line - 1] = pattern.format(t="OVER", v="OVER")
    with pytest.raises(InputError, match=f"line {line}: 'OVER' is not a number"):
        opened(tmp_path, "\n".join(lines), dt=1)


def test_numbers_in_a_header_are_skipped_with_a_note(tmp_path):
    trace = opened(tmp_path, "Rate\n1000\n600\n1\nVm\n" + rows("{v}"), dt=1)
    np.testing.assert_allclose(trace.read(), V, rtol=1e-6)
    assert any("above line 6" in note for note in trace.notes)


def test_a_first_sample_with_a_broken_time_is_not_lost_in_silence(tmp_path):
    trace = opened(tmp_path, "time,Vm\nca. 9.5,-3.5\n" + rows("{t},{v}"))
    assert any("above line 3" in note for note in trace.notes)


def test_comments_among_the_samples_are_skipped_with_a_note(tmp_path):
    trace = opened(tmp_path, rows("{v}") + "#STIM!\n" + rows("{v}"), dt=1)
    np.testing.assert_allclose(trace.read(), np.tile(V, 2), rtol=1e-6)
    assert any("1 line(s) among its samples" in note for note in trace.notes)


@pytest.mark.parametrize(
    "word", ["nan", "-nan", "NULL", "#N/A", "#NV", "#DIV/0!", "#n/a\t", "  nan "]
)
@pytest.mark.parametrize("index", [0, 1, 30])
def test_a_missing_sample_is_a_gap_wherever_it_stands(tmp_path, word, index):
    text = "".join(f"{word if n == index else v}\n" for n, v in enumerate(V))
    expected = np.where(np.arange(60) == index, np.nan, V)
    np.testing.assert_allclose(opened(tmp_path, text, dt=1).read(), expected, rtol=1e-6)
