import os
import re
import subprocess
import sys
from pathlib import Path

from matplotlib.image import imread
from ros.harness import PATIENCE_S


def processes_in(session):
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, _, its_session = stat.read_text().rsplit(")", 1)[1].split()[:4]
        except OSError:
            continue
        found += [stat.parent.name] if int(its_session) == session and state != "Z" else []
    return found


def test_the_demo_gives_the_right_map_and_leaves_no_process_behind(tmp_path):
    # The demo must not depend on, or disturb, the domain that the user's robot is on.
    environment = {**os.environ, "ROS_DOMAIN_ID": "not a domain"}
    command = [sys.executable, "-m", "risam_ros.cli", "demo"]
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as demo:
        try:
            said = demo.communicate(timeout=4 * PATIENCE_S)[0]
        finally:
            demo.terminate()
    assert demo.returncode == 0
    assert processes_in(demo.pid) == []

    precision, recall = map(float, re.search(r"precision (\S+), recall (\S+)", said).groups())
    odometry, plain, ours, best = map(float, re.findall(r"(\S+) m$", said, re.MULTILINE))
    assert precision == 1 and recall > 0.97
    assert ours < best + 0.05 and ours < min(odometry, plain) / 5
    assert imread(tmp_path / "risam-demo" / "demo.png").std() > 0.02
