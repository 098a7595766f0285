import numpy as np
import pytest
from offline.drive import cloud

from risam_ros.formats.bags.point_cloud import points_of

POINTS = [[1, 2, 3, 9], [np.nan, 0, 1, 9], [0, 0, 0, 9], [4, 5, 6, 8], [np.inf, 1, 1, 9], [7, 8, 9, 7]]
RETURNS = [[1, 2, 3, 9], [4, 5, 6, 8], [7, 8, 9, 7]]


@pytest.mark.parametrize("kind", ["<f4", ">f4", "<f8"])
def test_beams_with_no_return_are_left_out_in_any_number_format(kind):
    assert points_of(cloud(POINTS, kind=kind)).tolist() == RETURNS


def test_rows_may_be_padded_and_intensity_may_be_missing():
    message = cloud([*POINTS[:3], [5] * 4, *POINTS[3:], [5] * 4], names=("x", "y", "z", "ring"))
    message.height, message.width, message.row_step = 2, 3, 64
    assert points_of(message).tolist() == [[*point[:3], 0] for point in RETURNS]


def test_a_malformed_scan_is_refused_with_the_cause():
    short, odd = cloud(POINTS), cloud(POINTS)
    short.width, odd.fields[1].offset = 2**31, 500
    for message, cause in ((short, "less data"), (odd, "field y"), (cloud(POINTS, names="abcd"), "no fields x")):
        with pytest.raises(ValueError, match=cause):
            points_of(message)
