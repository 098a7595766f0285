import numpy as np
from frontend.drives import lap, record
from matplotlib.image import imread
from offline.report.test_report import browser, opened, pytestmark  # noqa: F401

from risam_ros.cli.main import main
from risam_ros.evaluation.scanners import write_bag

COUNT = """([r, g, b]) => {
  const data = document.getElementById("overlay").getContext("2d").getImageData(0, 0, 640, 640).data;
  return data.filter((value, i) => i % 4 === 0 && value === r && data[i + 1] === g && data[i + 2] === b).length;
}"""


def test_the_walls_lie_beneath_the_path_and_a_picked_loop_shows_both_its_ends(browser, tmp_path):  # noqa: F811
    bag = write_bag(tmp_path / "bag", record(lap()))
    assert main(["solve", str(bag), "--scan", "/scan", "-o", str(tmp_path)]) == 0
    is_floor = (abs(imread(tmp_path / "map.png")[..., :3] * 255 - (232, 232, 226)) < 1).all(axis=2)
    assert np.mean(is_floor) > 0.03
    with opened(browser, tmp_path / "report.html", 1300, 900) as page:
        assert page.locator("#above image").count() == 1
        page.fill("#pick", "2")
        page.press("#pick", "Enter")
        assert page.evaluate(COUNT, [0x00, 0x72, 0xB2]) > 1000 and page.evaluate(COUNT, [0xE6, 0x9F, 0x00]) > 1000
