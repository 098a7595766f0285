import numpy as np
from mapping.robot import Run
from mapping.tags.hall import Hall
from mapping.tags.test_tags import twice
from ros.harness import Rig
from visualization_msgs.msg import Marker

from risam_ros.srv import Save


def test_tags_on_tf_give_the_map_that_they_give_offline_and_are_drawn_named_and_saved(tmp_path):
    hall = Hall(laps=2, tags_at=twice)
    offline = Run(hall.inputs, tags_frames="tag*:*")
    with Rig({"odometry.reliable": True, "tags.frames": "tag*:*", "save_directory": tmp_path}, sends_tf=True) as rig:
        rig.send(hall.inputs[:1])
        rig.play(hall.inputs[1:20])
        rig.play(hall.inputs[20:])
        assert [status.status for status in rig.verdicts.values()] == offline.verdicts
        np.testing.assert_allclose(rig.poses, offline.poses, atol=1e-6)
        labels = [m.text for m in rig.heard["annotations"][-1].markers if m.type == Marker.TEXT_VIEW_FACING]
        assert labels == [f"tag36h11:{number}" for number in (0, 0, 1, 2, 4, 5)]
        assert "two tags have the id tag36h11:0" in rig.diagnostics["notes"] and rig.logged(r"WARN.*two tags.*\[tag\]")
        assert rig.call(Save, "save").success and len((tmp_path / "tags.csv").read_text().splitlines()) == 7
