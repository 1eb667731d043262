"""report.html, in a real browser."""

import json
import shutil

import pytest
from playwright.sync_api import sync_playwright
from support.cases import QUICK, after
from support.commands import hpcfit
from support.slurm import require

from hpcfit.errors import Stopped
from hpcfit.service.fitting import Fit
from hpcfit.service.report.page import write_report

HOSTILE = "<img src=x onerror=alert(1)> & {{7*7}}"
pytestmark = pytest.mark.xdist_group("report")


@pytest.fixture(scope="module")
def opened():
    require(shutil.which("chromium"), "not installed: chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, trouble = browser.new_context(offline=True).new_page(), []
        page.on("pageerror", trouble.append)
        page.on("dialog", trouble.append)
        page.on(
            "request",
            lambda r: r.url.startswith("data:") or r.is_navigation_request() or trouble.append(r),
        )

        def open_page(path):
            page.goto(path.as_uri())
            return page

        yield open_page
        assert not trouble


def test_a_run_has_a_report_before_and_after_it_ends(tmp_path, cable, opened):
    path = shutil.copy(cable.path, tmp_path / f"{HOSTILE}.nc")
    fit = Fit.prepare(cable.job(QUICK | {"recording.path": path, "fit.hold_back": 15}))
    run = tmp_path / HOSTILE
    with pytest.raises(Stopped):
        fit.run(run, stop_requested=after(3))
    hpcfit("report", run)
    page = opened(run / "report.html")
    assert "has not finished" in page.inner_text("#verdict")
    assert page.is_visible("#history")

    summary = fit.run(run).summary
    assert summary["forecast"]["rms"] < 0.1 * summary["forecast"]["baseline_rms"]
    page = opened(run / "report.html")
    assert page.evaluate("document.body.firstElementChild.id") == "verdict"
    assert "reproduces" in page.inner_text("h1")
    assert "15 held-back frames" in page.inner_text("#verdict")
    assert page.inner_text("body").count(HOSTILE) == 2
    assert f"{summary['parameters']['k']:.5g}" in page.inner_text("#parameters")

    pictures = "[...document.querySelectorAll('canvas')].map(canvas => canvas.toDataURL())"
    before = page.evaluate(pictures)
    page.click("#play")
    page.wait_for_function("slider.value > 3 && slider.value < slider.max - 3")
    page.click("#play")
    assert all(a != b for a, b in zip(before, page.evaluate(pictures), strict=True))
    assert len(before) == 4


def test_a_study_has_one_too(tmp_path, opened):
    failed = tmp_path / "runs" / "a #1"
    failed.mkdir(parents=True)
    summary = {"format_version": 1, "state": "failed", "resumable": False, "failure": HOSTILE}
    (failed / "summary.json").write_text(json.dumps(summary))
    runs = [{"name": name, "settings": {"seed": HOSTILE}} for name in ("a #1", "b")]
    (tmp_path / "study.json").write_text(json.dumps({"format_version": 1, "runs": runs}))
    page = opened(write_report(tmp_path))
    assert "1 failed, 1 unfinished" in page.inner_text("#verdict")
    assert page.inner_text("#runs").count(HOSTILE) == 3
