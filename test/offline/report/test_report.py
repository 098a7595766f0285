"""The report in a real browser, with no network."""

import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mapping import robot
from pymap3d import enu2geodetic

from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.mapping import Fault, Fix, MapSlip, Notice
from risam_ros.offline.report.contents import contents_of
from risam_ros.offline.report.writer import write_report

playwright = pytest.importorskip("playwright.sync_api")
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")

MARKUP = "</script><!--<img src=x onerror=alert(1)> {{page.js}} <b>é</b>"
FALSE_FIX_M = 12


@pytest.fixture(scope="module")
def solved():
    def fix(index):
        east, north, _ = robot.truth(index).translation()
        place = enu2geodetic(east + FALSE_FIX_M * (index == 300), north, 0, 48.0, 11.0, 500.0)
        return Fix(robot.stamp(index), *map(float, place), np.eye(3) * 0.2**2)

    run = robot.Run(robot.odometry(), map(fix, range(0, 400, 10)), robot.true_loops(), robot.false_loops())
    a, b = run.keyframes[20], run.keyframes[23]
    findings = {
        "doubts": (Notice(Fault.DOUBTFUL_STEP, f"a doubt about {MARKUP}"),),
        "learnt": {"keyframe.distance": 0.12345},
        "slips": (MapSlip(a.id, b.id, a.stamp_ns, b.stamp_ns),),
    }
    return SolvedMap.from_snapshot(replace(run.mapper.snapshot(), **findings))


@pytest.fixture(scope="module")
def page(solved, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    messages = [f"warning: {solved.doubts[0]}", f"warning: no frame {MARKUP}", "note: a note"]
    write_report(path, contents_of(solved, Path(f"\udcff{MARKUP}"), "bag", messages))
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM)
        page = browser.new_context(offline=True, viewport={"width": 1300, "height": 1900}).new_page()
        mishaps = []
        for event in ("pageerror", "dialog", "requestfailed"):
            page.on(event, lambda mishap: mishaps.append(mishap))
        page.goto(path.as_uri())
        page.wait_for_selector("body.drawn")
        yield page
        assert mishaps == []


def test_warnings_and_what_was_learnt_come_first_and_names_stay_text(page, solved):
    assert page.inner_text("h1") == f"Map of ?{MARKUP}"
    assert page.locator("#doubts li").all_inner_texts() == [str(solved.doubts[0])]
    assert page.locator("#warnings li").all_inner_texts() == [f"no frame {MARKUP}"]
    assert page.locator("img").count() == 0 and page.is_hidden("#no-warnings")
    assert "keyframe.distance is 0.123 m" in page.inner_text("#learnt")


def test_clicking_a_loop_on_the_map_shows_its_verdict_and_how_to_override_it(page, solved):
    loop = next(loop for loop in solved.loops if (loop.kind, loop.status) == ("loop", "rejected"))
    ids = page.evaluate("above.data.find(t => t.name == 'rejected loops' && t.customdata).customdata")
    marker = page.locator("#above .scatterlayer .point").nth(ids.index(loop.id)).bounding_box()
    page.mouse.click(marker["x"] + marker["width"] / 2, marker["y"] + marker["height"] / 2, delay=50)
    page.wait_for_selector("#picked table")
    text = page.inner_text("#picked")
    assert f"loop {loop.id} is rejected" in text and loop.reason in text
    assert "1.0 s (stamp 1001.000)" in text and "29.0 s (stamp 1029.000)" in text
    assert f"--accept {loop.id}" in text and f"{{id: {loop.id}, accept: true}}" in text


def test_a_fix_is_drawn_where_it_was_measured(page, solved):
    (fix,) = (loop for loop in solved.loops if (loop.kind, loop.status) == ("fix", "rejected"))
    drawn = page.evaluate("above.data.filter(t => t.name == 'rejected fixes' && t.customdata).map(t => [t.x, t.y])")
    expected = robot.truth(300).translation()[:2] + np.array([FALSE_FIX_M, 0])
    assert math.dist(np.ravel(drawn), expected) < 0.5
    page.fill("#pick", str(fix.id))
    page.press("#pick", "Enter")
    residual = page.locator("#picked tr", has_text="Residual").inner_text().split()[1]
    assert float(residual) == pytest.approx(FALSE_FIX_M, abs=0.5)


@pytest.mark.parametrize("view", ["above", "side"])
def test_the_map_zooms_and_pans(page, view):
    def x_range():
        page.wait_for_timeout(200)
        return page.evaluate(f"document.getElementById('{view}').layout.xaxis.range")

    box, whole = page.locator(f"#{view}").bounding_box(), x_range()
    page.mouse.move(x := box["x"] + 400, y := box["y"] + 120)
    page.mouse.wheel(0, -300)
    page.wait_for_function(f"() => document.getElementById('{view}').layout.xaxis.range[0] > {whole[0]}")
    zoomed = x_range()
    page.mouse.down()
    page.mouse.move(x + 100, y, steps=2)
    page.mouse.up()
    assert np.ptp(zoomed) < np.ptp(whole) and x_range()[0] < zoomed[0]


def test_a_crowded_layer_is_thinned_but_keeps_its_outliers_and_is_whole_close_up(page):
    far, near = page.evaluate(
        """() => {
            const x = Array.from({ length: 100000 }, (_, i) => i / 100), y = x.map((_, i) => (i == 77777 ? 400 : 9));
            const view = (zoom) => ({ x: (v) => v * zoom, y: (v) => v, width: 1000, height: 500 });
            return [1, 500].map((zoom) => [{ x, y }, { x, y, ids: x }].map((data) => thinned(data, view(zoom))));
        }"""
    )
    for layer, most in zip(far, (6000, 600), strict=True):
        assert len(layer["x"]) <= most and np.nanmax(layer["y"]) == 400 and np.nanmax(layer["x"]) > 995
    for layer in near:
        assert set(layer["x"]) >= {i / 100 for i in range(200)} and np.nanmax(layer["x"]) < 3
