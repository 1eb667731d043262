"""The physiology in a fit's summary, its report and its outcome."""

import json
import shutil

import numpy as np
import pytest
from support.cases import BRIEF

import hpcfit
from hpcfit.cli.console import outcome
from hpcfit.service.report.page import write_report

pytestmark = pytest.mark.xdist_group("physiology")


@pytest.fixture(scope="module")
def fitted(cable, tmp_path_factory):
    settings = BRIEF | {"tissue.ring": True, "devices.count": 1}
    return hpcfit.fit(cable.path, tmp_path_factory.mktemp("ring") / "run", settings=settings)


def test_a_ring_has_the_duration_and_the_speed_of_its_recording(fitted, cable):
    found, keys = fitted.summary["physiology"], list(fitted.summary)
    assert keys.index("physiology") < keys.index("parameters")
    v = cable.states[:, 0]
    assert found["speed"]["value"] * found["cycle"] == pytest.approx(64 * 0.03, rel=0.01)
    excited = np.mean(v > v.max() / 2)
    assert found["apd50"]["value"] == pytest.approx(excited * found["cycle"], rel=0.02)
    assert not {"speed_across", "rotor_period"} & set(found)
    for name in "apd50", "apd80", "speed", "refractory_period", "restitution_slope", "wavelength":
        assert found[name]["low"] <= found[name]["value"] <= found[name]["high"]


def test_it_is_shown_between_the_verdict_and_the_parameters(fitted):
    page = (fitted.directory / "report.html").read_text()
    places = [page.index(f'id="{name}"') for name in ("verdict", "physiology", "parameters")]
    assert places == sorted(places) and "lower bounds" in page[places[1] : places[2]]
    lines = outcome(fitted.summary)
    assert [line.split()[0] for line in lines[1:4]] == ["verdict:", "physiology", "APD50"]
    assert f"{fitted.summary['physiology']['apd50']['high']:.4g}" in lines[3]


def test_a_summary_without_it_is_still_shown(fitted, tmp_path):
    run = shutil.copytree(fitted.directory, tmp_path / "run")
    summary = {key: x for key, x in fitted.summary.items() if key != "physiology"}
    (run / "summary.json").write_text(json.dumps(summary))
    page = write_report(run).read_text()
    assert 'id="parameters"' in page and "Physiology" not in page
    assert outcome(summary)[2].split()[0] == "D"
