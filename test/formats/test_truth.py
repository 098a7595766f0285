import pytest

from risam_ros.formats import FileError
from risam_ros.formats.truth import read_truth

TEXT = "# t x y z qx qy qz qw\n1.5 1 2 3 0 0 0 1\n\n2.5 4 5 6 0 0 0 1\n"


@pytest.mark.parametrize(
    "data", [TEXT.encode("utf-16"), TEXT.replace("\n", " \r\n").encode("utf-8-sig"), TEXT.replace(" ", ",").encode()]
)
def test_an_ordinary_file_reads_like_a_clean_one(tmp_path, data):
    (tmp_path / "a").write_bytes(data)
    truth = read_truth(tmp_path / "a")
    assert (truth.times.tolist(), truth.positions.tolist()) == ([1.5, 2.5], [[1, 2, 3], [4, 5, 6]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [("", "no poses"), ("1 2 3", "a:1: .*TUM has 8"), (TEXT + "3 1", "a:5: .*have 8"), ("nan " * 8, "a:1: 'nan'")],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, cause):
    (tmp_path / "a").write_text(text)
    with pytest.raises(FileError, match=cause):
        read_truth(tmp_path / "a")


@pytest.mark.parametrize("names", ["x y z qx qy qz qw time", "time qx qy qz qw x y z", "t [s],y [m],x,z,a,b,c,d"])
def test_a_header_that_names_another_order_is_refused(names, tmp_path):
    (tmp_path / "truth").write_text(f"# {names}\n1 2 3 4 0 0 0 1\n")
    with pytest.raises(FileError, match="must begin time, x, y, z"):
        read_truth(tmp_path / "truth")
    (tmp_path / "truth").write_text("# timestamp tx ty tz qx qy qz qw\n1 2 3 4 0 0 0 1\n")
    assert read_truth(tmp_path / "truth").positions.tolist() == [[2, 3, 4]]
