"""Nothing is lost, and nothing is overwritten."""

import itertools
import os
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
from support import reference
from support.cases import (
    QUICK,
    ROOT,
    TRUTH,
    Case,
    adam,
    after,
    result_bits,
    worst_error,
    write_netcdf,
)

import hpcfit
from hpcfit.errors import FitError, Stopped
from hpcfit.inference.ensemble import Members
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.stage import Stage, StageState
from hpcfit.service.fitting import Fit
from hpcfit.service.runs.directory import RunDirectory
from hpcfit.service.runs.driver import Driver, Position

EVERY_STAGE = {"ensemble.members": 2, "fit.refine": True, "fit.refine_iterations": 25}
WHITENED = {"adam.whiten": True, "adam.relative_rate": 0.1}


def stop_after(fit, run, chunks):
    with pytest.raises(Stopped):
        fit.run(run, stop_requested=after(chunks))


@pytest.fixture(scope="module")
def quick(tmp_path_factory, cable):
    """A fit, and the bits that it ends with."""
    fit = Fit.prepare(cable.job(QUICK))
    return fit, result_bits(fit.run(tmp_path_factory.mktemp("quick")).directory)


@pytest.mark.parametrize(
    "settings",
    [EVERY_STAGE, adam(epochs=120), adam(epochs=120) | WHITENED],
    ids=["default", "adam", "whitened adam"],
)
def test_stopping_after_every_chunk_changes_no_bit(tmp_path, cable, settings):
    fit = Fit.prepare(cable.job(settings))
    fit.run(tmp_path / "whole")
    for stops in itertools.count():
        try:
            result = fit.run(tmp_path / "pieces", stop_requested=after(1))
            break
        except Stopped:
            assert stops < 200
    assert result.summary["restarts"] == stops > 8
    assert result_bits(tmp_path / "pieces") == result_bits(tmp_path / "whole")


@pytest.mark.parametrize("damage", ["flip", "truncate", "delete", "manifest"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(tmp_path, quick, caplog, damage):
    fit, bits = quick
    for _ in range(2):
        stop_after(fit, tmp_path, 2)
    newest = max((tmp_path / "checkpoints").iterdir())
    files = [path for path in (newest / "orbax").rglob("*") if path.is_file()]
    victim = (
        newest / "manifest.json"
        if damage == "manifest"
        else max(files, key=lambda p: p.stat().st_size)
    )
    content = bytearray(victim.read_bytes())
    content[len(content) // 2] ^= 1
    victim.write_bytes(content[:-9] if damage == "truncate" else content)
    if damage == "delete":
        victim.unlink()
    fit.run(tmp_path)
    assert f"{newest} is damaged" in caplog.text
    assert "Resuming" in (tmp_path / "fit.log").read_text().rpartition("is damaged")[2]
    assert result_bits(tmp_path) == bits


@pytest.fixture
def small_disk(tmp_path):
    mount = subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", tmp_path], capture_output=True
    )
    if mount.returncode:
        pytest.skip("mounting a small disk needs root")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


@pytest.mark.parametrize("trouble", ["full", "read-only"])
def test_a_failed_save_is_reported_and_the_previous_checkpoint_serves(small_disk, quick, trouble):
    (fit, bits), run, filler = quick, small_disk / "run", small_disk / "filler"
    stop_after(fit, run, 2)
    folder, calls = run / "checkpoints", itertools.count()

    def spoil_then_stop():
        if next(calls) < 1:
            return False
        if trouble == "full":
            space = os.statvfs(small_disk)
            filler.write_bytes(bytes(space.f_bavail * space.f_frsize - 8192))
        else:
            subprocess.run(["mount", "--bind", "-o", "ro", folder, folder], check=True)
        return True

    cause = "No space left" if trouble == "full" else "Read-only"
    with pytest.raises(
        hpcfit.FitError, match=f"cannot save a checkpoint.*{cause}.*previous one is intact"
    ):
        fit.run(run, stop_requested=spoil_then_stop)
    subprocess.run(["rm", filler] if trouble == "full" else ["umount", folder], check=True)
    fit.run(run)
    assert "damaged" not in (run / "fit.log").read_text()
    assert result_bits(run) == bits


def test_changes_are_refused_by_name_and_a_moved_input_is_not_one(tmp_path, cable, quick):
    run = tmp_path / "run"
    stop_after(quick[0], run, 1)
    with pytest.raises(hpcfit.InputError, match=r"seed: 0 -> 3.*model\.guess\.k: 7\.5 -> 7\.0"):
        Fit.prepare(cable.job(QUICK | {"model.guess.k": 7, "seed": 3})).run(run)
    other = write_netcdf(tmp_path / "other.nc", cable.states[1:, 0])
    with pytest.raises(hpcfit.InputError, match=r"recording\.path: the input .*other\.nc"):
        Fit.prepare(cable.job(QUICK | {"recording.path": other})).run(run)

    moved = Fit.prepare(
        cable.job(QUICK | {"recording.path": shutil.copy(cable.path, tmp_path / "moved.nc")})
    )
    moved.run(run)
    written = {path: path.stat().st_mtime_ns for path in run.rglob("*")}
    assert moved.run(run).summary["state"] == "finished"
    assert {path: path.stat().st_mtime_ns for path in run.rglob("*")} == written


def test_a_directory_has_one_owner_and_others_files_are_safe(tmp_path, quick):
    with RunDirectory(tmp_path).owned(), pytest.raises(hpcfit.InputError, match="another process"):
        quick[0].run(tmp_path)
    (tmp_path / "job.toml").write_text("mine")
    with pytest.raises(hpcfit.InputError, match=r"holds a job\.toml"):
        quick[0].run(tmp_path)
    assert (tmp_path / "job.toml").read_text() == "mine"


def test_a_save_comes_at_each_milestone_and_before_a_minute_is_up():
    now, saves = [0.0], []

    class Slow(Stage):
        def start(self, estimate):
            return StageState(estimate=estimate)

        def step(self, state):
            now[0] += 14
            return StageState(
                estimate=state.estimate, progress=now[0] / 140, milestone=now[0] == 56
            )

    stages = [Slow(name="slow", cost=1.0)]
    driver = Driver(
        stages,
        lambda _: {},
        print,
        lambda _: saves.append(now[0]),
        save_every=45,
        clock=lambda: now[0],
    )
    assert driver.run(Position.before(stages, Estimate("any", 9, Members.create(1, 1))))
    assert saves == [42, 56, 98, 140]


@pytest.mark.parametrize(
    "method",
    [
        QUICK | {"fit.refine": True, "fit.refine_iterations": 3, "fit.rim": 0},
        adam(epochs=15, last=8),
    ],
    ids=["default", "adam"],
)
@pytest.mark.long
def test_a_bulk_saved_on_four_devices_finishes_on_two(tmp_path, method):
    z, y, x = np.indices((3, 15, 23))
    start = np.stack([0.95 * (z + y + x < 8), 0 * x])
    case = Case.write(tmp_path, reference.movie(start, TRUTH, 0.04, 1.75, 24, steps=14), fitted=24)
    method = method | {"recording.dx": 0.04, "solver.steps": 14}

    def outcome(run, devices, **options):
        return Fit.prepare(case.job(method | devices)).run(run, **options).parameters

    def in_the_last_stage():
        return "refine" in seen or seen.count("adam") > 1

    seen = []
    with pytest.raises(Stopped):
        four = {"devices.count": 4, "devices.split": [1, 2, 2]}
        outcome(
            tmp_path / "moved",
            four,
            show=lambda u: seen.append(u.stage),
            stop_requested=in_the_last_stage,
        )
    moved = outcome(tmp_path / "moved", {"devices.count": 2, "devices.split": [1, 1, 2]})
    assert worst_error(moved, outcome(tmp_path / "alone", {})) < 3e-4


@pytest.mark.parametrize("name", ["stopped-default", "stopped-adam", "finished"])
def test_runs_of_format_1_still_open(tmp_path, name):
    shutil.unpack_archive(ROOT / "tests" / "data" / "format-1.zip", tmp_path)
    run = tmp_path / name
    result = hpcfit.fit(run / "job.toml", run, devices=1)
    assert result.summary["restarts"] == (name != "finished")
    assert result.parameters["k"] == pytest.approx(8, rel=0.03 if name == "stopped-adam" else 1e-4)
    assert "damaged" not in (run / "fit.log").read_text()
    assert hpcfit.forecast(run, tmp_path / "ahead.nc", frames=2).exists()


@pytest.mark.parametrize(
    ("said", "raised", "words"),
    [
        ("INTERNAL: NCCL operation failed", ValueError, "^INTERNAL: NCCL"),
        ("Failed to write local file [OS error 28]", FitError, "free some space"),
        ("Failed to lock local file [OS error 38: ENOSYS]", FitError, "needs file locks"),
    ],
)
def test_a_failed_save_is_blamed_on_a_lost_process_the_disk_or_its_locks(
    tmp_path, quick, monkeypatch, said, raised, words
):
    def fail(*_):
        raise ValueError(said)

    monkeypatch.setattr("orbax.checkpoint.Checkpointer.save", fail)
    among_two = SimpleNamespace(process_count=lambda: 2)
    monkeypatch.setattr("hpcfit.service.runs.checkpoints.jax", among_two)
    with pytest.raises(raised, match=words):
        quick[0].run(tmp_path)


def test_a_run_whose_recording_was_misread_starts_again(tmp_path, quick):
    fit, bits = quick
    stop_after(fit, run := tmp_path / "run", 3)
    log = run / "fit.log"
    log.write_text(log.read_text().replace("a frame every 1.75", "a frame every 1750"))
    assert result_bits(fit.run(run).directory) == bits
    assert "starts again" in log.read_text()
    assert "Resuming" not in log.read_text()
    assert any(run.glob("checkpoints-misread-*/0*"))
