import gtsam
import numpy as np
import pytest
from matplotlib.image import imread

from risam_ros.offline.picture import Panel, draw_panels

SQUARE = [(0, 0), (10, 0), (10, 10), (0, 10), (0, 1)]
LEGEND_ROWS = 50


@pytest.fixture
def pixels(tmp_path):
    """How many pixels of a panel are blue, vermilion and dark."""

    def count(panel):
        draw_panels(tmp_path / "map.png", [panel])
        red, green, blue = np.moveaxis(imread(tmp_path / "map.png")[:-LEGEND_ROWS, :, :3], 2, 0)
        return np.array([np.sum(blue - red > 0.3), np.sum(red - blue > 0.3), np.sum(red + green + blue < 1.5)])

    return count


def test_accepted_and_rejected_loops_have_their_own_colours(pixels):
    poses = {key: gtsam.Pose2(x, y, 0) for key, (x, y) in enumerate(SQUARE)}
    blue, vermilion, _ = pixels(Panel("", poses, accepted=[(0, 2)]))
    assert blue > 300 and vermilion == 0
    blue, vermilion, _ = pixels(Panel("", poses, rejected=[(0, 2)]))
    assert blue == 0 and vermilion > 100


def test_a_map_in_a_cameras_frame_is_not_drawn_edge_on(pixels):
    def poses(point):
        return {key: gtsam.Pose3(gtsam.Rot3(), point(a, b)) for key, (a, b) in enumerate(SQUARE)}

    level, upright = (pixels(Panel("", poses(at)))[2] for at in (lambda a, b: [a, b, 0], lambda a, b: [a, 0, b]))
    assert upright == pytest.approx(level, rel=0.1)


def test_no_path_is_drawn_where_the_robot_did_not_drive(pixels):
    poses = {key: gtsam.Pose2(x, y, 0) for key, (x, y) in enumerate(SQUARE)}
    assert pixels(Panel("", poses, breaks=frozenset({2})))[2] < pixels(Panel("", poses))[2] - 200
