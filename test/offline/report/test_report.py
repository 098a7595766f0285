"""The report in a real browser, with no network."""

import math
import shlex
import shutil
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from formats.graphs.test_jrl import log, written
from mapping import robot
from pymap3d import enu2geodetic

from risam_ros.cli.main import main
from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.mapping import Fault, Fix, MapSlip, MapTag, Notice
from risam_ros.offline.report.contents import contents_of
from risam_ros.offline.report.meanings import MEANINGS
from risam_ros.offline.report.writer import write_report

playwright = pytest.importorskip("playwright.sync_api")
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")

MARKUP = "</script><!--<img src=x onerror=alert(1)> {{page.js}} <b>é</b>"
FALSE_FIX_M = 12
NAMED = (41, 42, 50)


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
        "notes": (Notice(Fault.NOTE, "three that agree", expected=True, ids=NAMED),),
        "tags": (MapTag(MARKUP, (2.0, 3.0, 1.0, 0, 0, 0, 1), 0),),
        "slips": (MapSlip(a.id, b.id, a.stamp_ns, b.stamp_ns),),
    }
    return SolvedMap.from_snapshot(replace(run.mapper.snapshot(), **findings))


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM)


@contextmanager
def opened(browser, path, width, height):
    page = browser.new_context(offline=True, viewport={"width": width, "height": height}).new_page()
    mishaps = []
    for event in ("pageerror", "dialog", "requestfailed"):
        page.on(event, lambda mishap: mishaps.append(mishap))
    page.goto(path.as_uri())
    page.wait_for_selector("body.drawn")
    yield page
    assert mishaps == []


@pytest.fixture(scope="module")
def page(browser, solved, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    messages = [f"warning: {solved.doubts[0]}", f"warning: no frame {MARKUP}", f"note: {solved.notes[0]}"]
    write_report(path, contents_of(solved, Path(f"\udcff{MARKUP}"), "bag", messages))
    with opened(browser, path, 1300, 1900) as page:
        yield page


def ranges(page, view="above"):
    return np.array(page.evaluate(f"rangesOf(document.getElementById('{view}'))"))


def picked(page, plot):
    """The points that are marked there."""
    x, y = page.evaluate(f"(t => [t.x, t.y])(byId('{plot}').data.find(t => t.name == 'picked'))")
    points = np.array([x, y], float).T
    return points[np.isfinite(points).all(axis=1)]


def is_in_view(page, points):
    view = ranges(page)
    return len(points) and ((view[:, 0] < points) & (points < view[:, 1])).all()


def type_id(page, text):
    page.fill("#pick", text)
    page.press("#pick", "Enter")


def test_warnings_and_what_was_learnt_come_first_and_names_stay_text(page, solved):
    assert page.inner_text("h1") == f"Map of ?{MARKUP}"
    assert page.locator("#doubts li").all_inner_texts() == [str(solved.doubts[0])]
    assert page.locator("#warnings li").all_inner_texts() == [f"no frame {MARKUP}"]
    assert page.locator("img").count() == 0 and page.is_hidden("#no-warnings")
    assert MARKUP in page.locator("#above .textpoint").all_text_contents()
    assert page.locator("#meanings dt").all_inner_texts() == ["[doubtful-step]", "[note]"]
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
    assert "χ²\tabout " in text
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


def test_the_keyboard_pans_zooms_and_hides_layers(page):
    page.press("#above", "0")
    whole = ranges(page)
    for key in ("+", "ArrowRight", "ArrowUp"):
        page.press("#above", key)
    assert (np.ptp(ranges(page), axis=1) < np.ptp(whole, axis=1)).all()
    assert (ranges(page).mean(axis=1) > whole.mean(axis=1)).all()
    page.press("#above", "0")
    np.testing.assert_allclose(ranges(page), whole, atol=1e-6)

    for is_shown in (False, True):
        page.get_by_label("rejected loops").press("Space")
        for view in ("above", "side"):
            shown = page.evaluate(f"byId('{view}').data.filter(t => t.name == 'rejected loops').map(t => t.visible)")
            assert shown == [is_shown] * 2


def test_clicking_a_warning_marks_its_loops_and_an_empty_or_unknown_id_clears_the_pick(page, solved):
    for nothing in ("9999", ""):
        for key in "+" * 6:
            page.press("#above", key)
        page.click("#notes li", position={"x": 5, "y": 5})
        loops = [loop for loop in solved.loops if loop.id in NAMED]
        ends = [solved.poses[loop.key_from].translation()[:2] for loop in loops]
        np.testing.assert_allclose(picked(page, "above")[::2], ends, atol=1e-4)
        assert is_in_view(page, picked(page, "above"))
        times = [(loop.to_stamp_ns - robot.START_NS) / 1e9 for loop in loops]
        assert picked(page, "timeline")[:, 0] == pytest.approx(times)

        page.get_by_role("button", name="42", exact=True).click()
        assert "loop 42 is accepted" in page.inner_text("#picked") and len(picked(page, "timeline")) == 1
        type_id(page, nothing)
        assert not len(picked(page, "above")) and not len(picked(page, "timeline"))
        assert page.inner_text("#picked") == (nothing and "This map has no loop or fix with id 9999.")


def test_two_robots_in_a_narrow_window_and_the_command_that_overrides_one_more_loop(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = written(tmp_path, log(planar=True), "it's $HOME; a log.jrl").name
    assert main(["solve", "--reject=0", name, "--accept", "1", "-o", "my map", "--truth", name]) == 0
    with opened(browser, tmp_path / "my map" / "report.html", 800, 700) as page:
        assert all(page.get_by_label(layer).is_checked() for layer in ("robot a", "robot b", "ground truth"))
        assert page.locator("#above .textpoint").all_text_contents() == ["start a", "start b"]
        colours = page.evaluate("above.data.filter(t => t.meta && /robot/.test(t.name)).map(t => t.line.color)")
        assert len(set(colours)) == 2
        assert page.is_hidden("#side-view") and "as it was stated" not in page.inner_text("body")
        assert page.locator("#forced tr").all_inner_texts() == ["loop 0\tout", "loop 1\tin"]

        type_id(page, "2")
        assert "b5 → a5" in page.inner_text("#picked")
        map_box, details = page.locator("#above").bounding_box(), page.locator("#picked table").bounding_box()
        assert map_box["x"] + map_box["width"] <= details["x"]
        assert all(0 <= box["y"] < box["y"] + box["height"] <= 700 for box in (map_box, details))
        command = shlex.split(page.inner_text("#picked pre"))
    assert command[:2] == ["risam", "solve"] and main(command[1:]) == 0
    rows = (tmp_path / "my map" / "loops.csv").read_text().splitlines()[1:4]
    assert [row.split(",")[5] for row in rows] == ["rejected", "accepted", "rejected"]


def test_every_tag_that_a_report_can_show_has_a_meaning():
    only_live = {"learnt", "silence", "qos", "messages-lost", "clock", "journal", "worker", "parameter"}
    assert set(Fault) - set(MEANINGS) == only_live
