import pytest

from risam_ros import InvalidParameterError
from risam_ros.formats import FileError
from risam_ros.formats.parameters import parse_parameters, read_parameters
from risam_ros.mapping import Settings

BODY = (
    "ros__parameters: {use_sim_time: true, planar: True, map_frame: no, keyframe: {distance: 1e-1}, keyframe.angle: 0}"
)
EXPECTED = Settings(planar=True, map_frame="no", keyframe_distance=0.1, keyframe_angle=0.0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("node", ["risam:", "/**:", "/robot/risam:", "robot:\r\n risam:", "risam:\xa0"])
def test_a_parameter_file_means_what_it_means_to_ros(tmp_path, node, encoding):
    path = tmp_path / "params.yaml"
    path.write_bytes(f"{node}\r\n  {BODY}\r\nother:\r\n  ros__parameters: {{planar: false}}\r\n".encode(encoding))
    assert Settings.from_parameters(read_parameters(path)) == EXPECTED


@pytest.mark.parametrize(
    ("text", "cause"),
    [("a: b\nc: [d\n", ":3: not valid YAML"), ("planar: true\n", "no parameters under"), ("", "no param")],
)
def test_a_bad_parameter_file_names_the_cause(tmp_path, text, cause):
    (tmp_path / "params.yaml").write_text(text)
    with pytest.raises(FileError, match=cause):
        read_parameters(tmp_path / "params.yaml")


@pytest.mark.parametrize(
    ("assignment", "cause"),
    [("planar", "name:=value"), ("planar:=maybe", "true or false"), ("plnar:=true", "unknown parameter plnar")],
)
def test_a_bad_assignment_names_the_cause(assignment, cause):
    with pytest.raises(InvalidParameterError, match=cause):
        Settings.from_parameters(parse_parameters([assignment]))


@pytest.mark.parametrize("seam", ["", "---\n"])
def test_two_blocks_for_one_node_both_count(tmp_path, seam):
    blocks = [f"/**:\n  ros__parameters:\n    {line}\n" for line in ("planar: true", "map_frame: world")]
    (tmp_path / "joined.yaml").write_text(seam.join(blocks))
    assert read_parameters(tmp_path / "joined.yaml") == {"planar": True, "map_frame": "world"}
