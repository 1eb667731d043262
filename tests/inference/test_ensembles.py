import jax
import numpy as np
import pytest
from support.cases import GUESS, adam, worst_error

import hpcfit
from hpcfit.inference.ensemble import Members, Selection, Status
from hpcfit.service.fitting import Fit
from hpcfit.service.runs.directory import RunDirectory

pytestmark = pytest.mark.thorough

KEEP_ALL = {"ensemble.drop": False, "model.name": "aliev-panfilov", "model.guess": {}}


def fit(case, out, settings):
    return Fit.prepare(case.job(settings)).run(out)


def start_table(path, rows):
    path.write_text(
        "\n".join([",".join(GUESS), *(",".join(repr(row[n]) for n in GUESS) for row in rows)])
    )
    return path


def by_index(result):
    return sorted(result.summary["members"], key=lambda member: member["index"])


@pytest.mark.parametrize(
    "method",
    [
        {"fit.rim": 0},
        pytest.param(adam(epochs=60) | {"solver.steps": None}, marks=pytest.mark.long),
    ],
    ids=["default", "adam"],
)
def test_a_member_matches_its_start_run_alone_on_any_devices(tmp_path, cable, method):
    settings = (
        method | KEEP_ALL | {"adam.start_noise": 0} if "adam.rate" in method else method | KEEP_ALL
    )

    def members(name, extra):
        try:
            fit(cable, tmp_path / name, settings | extra)
        except hpcfit.FitError as error:  # a few epochs are no fit, but their members are kept
            assert "explains only" in str(error)
        return by_index(hpcfit.Result(tmp_path, RunDirectory(tmp_path / name).read("summary")))

    five = members("five", {"ensemble.members": 5, "devices.count": 2})
    three = members("three", {"ensemble.members": 3})
    (alone,) = members("alone", {"ensemble.members": 1, "model.guess": five[4]["start"]})
    for found, expected in [*zip(three, five, strict=False), (alone, five[4])]:
        assert found["start"] == pytest.approx(expected["start"], rel=1e-12)
        assert found["parameters"] == pytest.approx(expected["parameters"], rel=3e-4)
    assert len({member["start"]["k"] for member in five}) == 5


def test_starts_lie_within_the_bounds_and_follow_the_seed(cable):
    space = Fit.prepare(cable.job({"model.bounds.k": [7, 9]})).setup.inputs.space
    draws = np.concatenate([space.draw(0, member, 16, {}) for member in range(4)])
    assert ((space.low <= draws) & (draws <= space.high)).all()
    # One draw in each 64th of the range is what sets a Sobol sequence apart from chance.
    fractions = (draws[:, space.free.index("k")] - np.log(7)) / np.log(9 / 7)
    assert sorted((64 * fractions).astype(int)) == list(range(64))
    assert not np.allclose(space.draw(1, 0, 16, {}), draws[:16])


@pytest.mark.parametrize(
    "method", [{"solver.steps": 28}, adam(epochs=300)], ids=["default", "adam"]
)
def test_a_diverged_member_is_marked_and_leaves_the_others_alone(tmp_path, cable, method):
    def run(name, rows):
        table = {
            "ensemble.starts": start_table(tmp_path / f"{name}.csv", rows),
            "ensemble.members": None,
        }
        return fit(
            cable, tmp_path / name, method | KEEP_ALL | table | {"model.bounds.k": [1, 1000]}
        )

    with_wild, without = run("wild", [GUESS, GUESS | {"k": 900.0}]), run("tame", [GUESS, GUESS])
    assert [member["status"] for member in by_index(with_wild)] == ["finished", "diverged"]
    assert by_index(with_wild)[0]["parameters"] == by_index(without)[0]["parameters"]
    with pytest.raises(hpcfit.FitError, match="every member diverged"):
        run("lost", [GUESS | {"k": 900.0}] * 2)


def test_members_beyond_memory_run_in_batches_with_one_compilation(tmp_path, cable, caplog):
    settings = KEEP_ALL | {
        "ensemble.members": 16,
        "devices.memory_gb": 4e-4,
        "recording.frames": ":59",
    }
    prepared = Fit.prepare(cable.job(settings))
    assert prepared.setup.patch.budget.batch_size(16, 16 * 9) < 8
    with jax.log_compiles():
        result = prepared.run(tmp_path)
    assert worst_error(result.parameters) < 1e-3
    assert [member["status"] for member in result.summary["members"]] == ["finished"] * 16
    losses = [member["loss"] for member in result.summary["members"]]
    assert losses == sorted(losses)
    compiled = [line for line in caplog.messages if line.startswith("Compiling jit(_run)")]
    assert 0 < len([line for line in compiled if ",9,7]" in line]) <= 2  # the patch, and the whole


def test_members_are_grouped_into_minima():
    members = Members.create(5, 2)
    members.logs[:] = [[1, 1], [0, 0], [0.01, 0], [3, 3], [0, 0]]
    members.loss[:], members.status[4] = [2, 1, 1.5, 50, np.inf], Status.DIVERGED
    Selection(same=0.05, most=3, worst_ratio=3).apply(members)
    assert members.minimum.tolist() == [1, 0, 0, 2, -1]
    assert [Status(s).label for s in members.status] == [
        "finished",
        "finished",
        "merged",
        "dropped",
        "diverged",
    ]
