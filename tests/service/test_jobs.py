import codecs

import numpy as np
import pytest
import xarray
from support.cases import ROOT

import hpcfit
from hpcfit.io.start_table import read_starts
from hpcfit.parallel.plan import Demand, plan_layout
from hpcfit.parallel.settings import DeviceSettings
from hpcfit.service.cluster.profile import load_profile
from hpcfit.service.jobs.job_files import load_job, to_toml
from hpcfit.service.unpacking import unpack


@pytest.mark.parametrize("path", sorted((ROOT / "jobs").glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_is_valid_and_survives_being_frozen(tmp_path, path):
    load = load_profile if path.stem.startswith("cluster") else lambda path: load_job(path, {})
    (tmp_path / "frozen.toml").write_text(to_toml(load(path)))
    assert load(tmp_path / "frozen.toml") == load(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[ensemble]\nmembres = 3", "ensemble.membres: unknown key; did you mean 'members'"),
        ("[recordng]\ndx = 1", "did you mean 'recording'"),
        ("dx = 1", "did you mean 'recording.dx'"),
        ("[[adam.horizons]]\nlenght = 3\nepochs = 1", r"adam.horizons\[1\].lenght.*'length'"),
        ("recording.dx = -1", "recording.dx: should be greater than 0"),
        ("recording.dx = nan", "finite"),
        ("recording.dx = true", "should be a number"),
        ('recording.frames = "1-5"', "FIRST:END"),
        ('fit.refine = "perhaps"', "fit.refine: .*boolean.*'auto'"),
        ("ensemble.members = 100000000", "less than or equal to 100000"),
        ("format_version = 2\nnew = 1", "later release"),
        ("model = {fix = {k = 1}, guess = {k = 2}}", "k is fixed"),
        ("recording = 3", "recording: should be"),
        ("dx = 0,2", "not valid TOML.*line 1"),
    ],
)
def test_a_bad_job_names_its_file_its_key_and_the_cause(tmp_path, text, message):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(hpcfit.InputError, match=f"job.toml: .*{message}"):
        load_job(tmp_path / "job.toml", {})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model.guess.mu": 1}, "no parameter 'mu'; did you mean 'mu"),
        ({"model.guess.b": 0.1}, "--free b"),
        ({"recording.frames": "0:61"}, "past its 60 frames"),
        ({"recording.frames": "30:10"}, "leaves 0 frame"),
        ({"adam.preset": "paper-2d"}, "needs 70 frames"),
        ({"stimulus": [{"amplitude": 1, "duration": 1, "box": [[50, 60]]}]}, "reaches no tissue"),
    ],
)
def test_a_job_that_does_not_suit_its_recording_is_refused(cable, settings, message):
    with pytest.raises(hpcfit.InputError, match=message):
        unpack(cable.job(settings))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_job_saved_on_windows_is_the_same_job(tmp_path, encoding):
    text = '# 37 \N{DEGREE SIGN}C\n[recording]\npath = "data/a.nc"\ndx = 0.2\n'
    (tmp_path / "job.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    recording = load_job(tmp_path / "job.toml", {}).recording
    assert (recording.path, recording.dx) == (str(tmp_path / "data" / "a.nc"), 0.2)


@pytest.mark.parametrize(
    "content",
    [
        b"D,k\n0.001,8.5\n,7\n",
        codecs.BOM_UTF8 + b"D;k\r\n0,001;8,5\r\n;7\r\n;\r\n",
        b'sep=,\nMy guesses\n\n"name","d"," K "\n"caf\xe9","1,0E-03","8,5"\nx,,7',
        "D\tk\t\r\n0.001\t8.5\t\r\n\t7\t\r\n".encode("utf-16"),
    ],
)
def test_a_table_of_starts_as_spreadsheets_save_it(tmp_path, content):
    (tmp_path / "starts.csv").write_bytes(content)
    assert read_starts(tmp_path / "starts.csv", ["D", "k"]) == [{"D": 0.001, "k": 8.5}, {"k": 7}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("D,kk\n1,2", "did you mean 'k'"),
        ("D,k\n1,x", "line 2: k"),
        ("D,k\n#N/A,2\n1,2", "line 2: D"),
        ("D,k\n0,1,8,5", "more cells"),
        ("1,2", "no header"),
        ("D,k", "0 rows"),
    ],
)
def test_a_bad_table_of_starts_is_refused(tmp_path, text, message):
    (tmp_path / "starts.csv").write_text(text)
    with pytest.raises(hpcfit.InputError, match=f"starts.csv.*{message}"):
        read_starts(tmp_path / "starts.csv", ["D", "k"])


def test_the_mesh_serves_members_first_and_splits_for_memory_or_spare_devices():
    def mesh(members, memory, **settings):
        plan = plan_layout(
            Demand((32, 256, 256), members, 200), DeviceSettings(**settings), 8, memory
        )
        return plan.groups, int(np.prod(plan.splits))

    assert mesh(16, 1e10) == (8, 1)
    assert mesh(2, 1e10) == (2, 4)
    assert mesh(16, 1.2e9) == (4, 2)
    assert mesh(16, 1e10, split=(1, 2, 2)) == (2, 4)
    with pytest.raises(hpcfit.InputError, match=r"memory a device.*use 32 devices"):
        mesh(1, 1e8)
    with pytest.raises(hpcfit.InputError, match="cannot be split as asked"):
        mesh(1, 1e10, split=(1, 3, 1))


@pytest.mark.parametrize(
    ("start", "shape"),
    [
        ("focal", []),
        ("pulse", [60]),
        ("focal", [24, 24]),
        ("spiral", [48, 48]),
        ("multi-spiral", [64, 64]),
        ("scroll", [4, 48, 48]),
    ],
)
def test_every_start_makes_a_wave(tmp_path, start, shape):
    settings = {
        "simulate.start": start,
        "simulate.shape": shape,
        "simulate.spin_up": 0,
        "simulate.frames": 30,
    }
    v = xarray.load_dataset(
        hpcfit.simulate(ROOT / "jobs" / "spiral.toml", tmp_path / "a.nc", settings=settings)
    ).v
    assert v.shape == (30, *shape)
    assert (v.max("time") > 0.8).mean() > 0.6
    assert (v.min("time") < 0.1).mean() > 0.95


def test_a_paced_masked_cable_is_fitted_and_its_forecast_keeps_the_pace(tmp_path):
    np.save(tmp_path / "mask.npy", np.arange(100) < 90)
    job, common = ROOT / "jobs" / "paced-cable.toml", {"tissue.mask": tmp_path / "mask.npy"}
    path = hpcfit.simulate(job, tmp_path / "a.nc", settings=common | {"simulate.frames": 340})
    result = hpcfit.fit(
        job,
        tmp_path / "run",
        frames="1:240",
        devices=1,
        members=3,
        settings=common | {"recording.path": path},
    )
    assert "simulate" not in (tmp_path / "run" / "job.toml").read_text()
    assert result.parameters == pytest.approx(load_job(job, {}).simulate.parameters, rel=2e-3)
    ahead = xarray.load_dataset(hpcfit.forecast(tmp_path / "run", tmp_path / "f.nc", frames=100))
    np.testing.assert_allclose(ahead.v, xarray.load_dataset(path).v[240:], atol=0.01)
    assert np.isnan(ahead.v[:, 90:]).all()
