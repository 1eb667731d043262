"""Several recordings of one tissue in one run."""

import contextlib
import itertools
import json
import shutil

import numpy as np
import pytest
from support import cells, reference
from support.cases import GUESS, TRUTH, result_bits, worst_error, write_netcdf
from support.commands import free_ports, host_is_loopback, started
from support.commands import hpcfit as command

import hpcfit
from hpcfit.errors import InputError, Stopped
from hpcfit.service.jobs.job_files import load_job, to_toml
from hpcfit.service.starting import prepare
from hpcfit.service.unpacking import unpack_several

DRUGGED = TRUTH | {"k": 7.0}


@pytest.fixture(scope="module")
def drugged(tmp_path_factory):
    """The ring of `cable`, under a drug, and recorded at twice the rate."""
    x = np.arange(64)
    start = np.stack([0.95 * ((x > 32) & (x < 42)), 1.6 * ((x > 20) & (x < 35))])
    movie = reference.movie(start, DRUGGED, 0.03, 0.875, 110, spin_up=60, steps=14, ring=True)
    return write_netcdf(tmp_path_factory.mktemp("drug") / "after.nc", movie[:, 0], dt=0.875)


def job_of(cable, drugged, separate=("k",)):
    settings = {"model.guess": GUESS, "ensemble.members": 1, "further.drug.path": drugged}
    return cable.job(settings | ({"model.separate": separate} if separate else {}))


@pytest.fixture(scope="module")
def run(tmp_path_factory, cable, drugged):
    return prepare(job_of(cable, drugged)).run(tmp_path_factory.mktemp("several"))


@pytest.mark.thorough
def test_a_separate_parameter_is_each_recordings_own(run):
    before, after = (run.recordings[label].parameters for label in ("1", "drug"))
    assert worst_error(before) < 2e-3
    assert worst_error(after, DRUGGED) < 2e-3
    assert before | {"k": 0} == pytest.approx(after | {"k": 0}, rel=1e-9)
    assert run.parameters == before
    assert run.summary["recordings"]["drug"]["parameters"] == {"k": after["k"]}
    assert run.summary["verdict"] == "good"


@pytest.mark.thorough
@pytest.mark.skipif(not host_is_loopback(), reason="the host's name is not loopback")
def test_two_processes_find_what_one_does(tmp_path, run, cable, drugged):
    (job := tmp_path / "job.toml").write_text(to_toml(job_of(cable, drugged)))
    team = "--processes", 2, "--coordinator", f"127.0.0.1:{free_ports(1)[0]}", "--process-id"
    fit = "fit", job, "--out", tmp_path / "run", "--set", "devices={split=[2], halo=28}", *team
    with started(*fit, 0) as first, started(*fit, 1) as second:
        messages = [process.communicate(timeout=900)[1] for process in (first, second)]
    assert [first.returncode, second.returncode] == [0, 0], messages
    for label, found in hpcfit.load(tmp_path / "run").recordings.items():
        assert worst_error(found.parameters, run.recordings[label].parameters) < 1e-3


@pytest.mark.thorough
def test_each_recording_is_a_run_that_can_be_moved_and_forecast(tmp_path, run, cable):
    moved = shutil.copytree(run.directory, tmp_path / "moved")
    assert np.abs(hpcfit.load(moved).forecast(10).v - cable.future[:10, 0]).max() < 0.01
    command("forecast", moved / "recordings" / "drug", "--frames", 4, "--out", tmp_path / "a.nc")
    ahead = hpcfit.load(moved).recordings["drug"].forecast(4)
    assert ahead.time.to_numpy() == pytest.approx(0.875 * np.arange(110, 114))
    assert 'href="recordings/drug/report.html"' in (moved / "report.html").read_text()
    assert (moved / "recordings" / "drug" / "report.html").exists()


@pytest.mark.thorough
def test_recordings_that_disagree_are_named(tmp_path, cable, drugged):
    with contextlib.suppress(hpcfit.FitError):
        prepare(job_of(cable, drugged, separate=())).run(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["verdict"] != "good"
    assert any("disagree on k;" in warning for warning in summary["warnings"])


def traces_job(folder):
    for cycle in 600, 350:
        np.savetxt(folder / f"{cycle}.dat", cells.steady(cycle, 3, 4.0))
    settings = {"recording.dt": 4, "further.2.path": folder / "350.dat", "ensemble.members": 1}
    fixed = {name: cells.CELL[name] for name in ("tau_in", "tau_out", "v_gate")}
    return load_job(folder / "600.dat", settings | {"model.fix": fixed, "devices.count": 1})


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["pooled", "together"])
def test_stopping_after_every_chunk_changes_no_bit(tmp_path, cable, drugged, kind):
    fit = prepare(job_of(cable, drugged) if kind == "pooled" else traces_job(tmp_path))
    labels = list(fit.run(tmp_path / "whole").recordings)
    for stops in itertools.count():
        calls = itertools.count()
        try:
            fit.run(tmp_path / "pieces", stop_requested=lambda calls=calls: next(calls) > 0)
            break
        except Stopped:
            assert stops < 200
    assert stops > 8
    for label in labels:
        whole, pieces = (tmp_path / name / "recordings" / label for name in ("whole", "pieces"))
        assert result_bits(pieces) == result_bits(whole)


@pytest.mark.thorough
def test_a_changed_further_recording_is_refused(tmp_path, run, cable):
    other = write_netcdf(tmp_path / "other.nc", cable.states[:, 0])
    with pytest.raises(InputError, match=r"further\.drug\.path: the input .*other\.nc is not"):
        prepare(job_of(cable, other)).run(run.directory)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda v: (v[:, :50], 0.03, 1.75), "it is 50 pixels, and that is 64 pixels"),
        (lambda v: (v[:, 3], 0.03, 1.75), "it is one trace"),
        (lambda v: (v, 0.05, 1.75), "its pixels are 0.05 apart"),
        (lambda v: (v, 0.03, 0.00175), "check each frame interval"),
    ],
)
def test_recordings_that_do_not_match_are_refused(tmp_path, cable, change, cause):
    other = write_netcdf(tmp_path / "other.nc", *change(cable.states[:, 0]))
    with pytest.raises(InputError, match=rf"other\.nc: it does not match .*{cause}"):
        hpcfit.fit(cable.path, tmp_path / "run", further=[other])
    assert not (tmp_path / "run").exists()


def test_a_trace_with_known_stimuli_gets_the_model_of_one_without(tmp_path):
    for cycle in 600, 350:
        np.savetxt(tmp_path / f"{cycle}.dat", cells.steady(cycle, 3, 4.0))
    pulses = [{"start": 50, "duration": 2, "period": 350, "amplitude": 0.35}]
    known = {"further.a.path": tmp_path / "350.dat", "further.a.stimulus": pulses}
    each = unpack_several(load_job(tmp_path / "600.dat", {"recording.dt": 4} | known))
    assert [list(inputs.models) for inputs in each] == [["fenton-karma"]] * 2


def test_a_lone_beat_beside_a_paced_trace_is_named():
    v = cells.steady(600, 3, 4.0)
    with pytest.raises(InputError, match="no two beats were found in this one"):
        hpcfit.fit(v, further=[v[:140]], dt=4)


def test_a_parameter_that_is_not_fitted_cannot_be_separate(cable):
    with pytest.raises(InputError, match=r"b is not fitted here.*--free b"):
        hpcfit.fit(cable.path, further=[cable.path], separate=["b"])


def test_the_command_takes_several_inputs(tmp_path, cable):
    other = write_netcdf(tmp_path / "other.nc", cable.states[:, 0, :50])
    done = command("fit", cable.path, other, "--out", tmp_path / "run", status=2)
    assert "does not match" in done.stderr


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"model.separate": "k"}, "only several recordings"),
        ({"further.a.path": "a.nc", "model.separate": "k", "model.fix.k": 8}, "k is fixed"),
        ({"further.a/b.path": "a.nc"}, "a label has up to 40"),
        ({"further.1.path": "a.nc"}, "'1' is taken"),
        ({"further.a.path": "a.nc", "further.A.path": "a.nc"}, "'a' is taken"),
        ({"further.a.path": "a.nc", "further.a.frame": ":"}, "did you mean 'frames'"),
        ({"further.a.frames": ":"}, "further.a.path: this key is needed"),
        ({f"further.r{n}.path": "a.nc" for n in range(32)}, "at most 31"),
    ],
)
def test_bad_settings_are_named(cable, settings, cause):
    with pytest.raises(InputError, match=cause):
        prepare(cable.job(settings))


def test_a_further_recording_inherits_the_keys_that_it_does_not_give(tmp_path):
    (tmp_path / "job.toml").write_text(
        '[recording]\npath = "a.npy"\ndt = 2\nframes = "5:"\n'
        '[further.10]\npath = "c.npy"\n[further.9]\npath = "b.npy"\ndt = 3\n'
    )
    job = load_job(tmp_path / "job.toml", {})
    found = [
        (x.recording.path, x.recording.dt, x.recording.frames)
        for x in job.each_recording().values()
    ]
    expected = ("a.npy", 2), ("b.npy", 3), ("c.npy", 2)
    assert found == [(str(tmp_path / name), dt, "5:") for name, dt in expected]
    (tmp_path / "again.toml").write_text(to_toml(job))
    assert load_job(tmp_path / "again.toml", {}) == job
