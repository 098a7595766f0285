"""The release's version. It is written in package.xml alone, since ROS can take it from nowhere else."""

import re
from pathlib import Path


def _find() -> str:
    here = Path(__file__).absolute()
    # A checkout has the file beside the package, and a ROS prefix has a copy. pip alone keeps only the number.
    for path in (here.parents[1], *(prefix / "share" / "risam_ros" for prefix in here.parents[1:6])):
        text = (path / "package.xml").read_text("utf-8", "replace") if (path / "package.xml").is_file() else ""
        if found := re.search(r"<name>risam_ros</name>\s*<version>(.+?)</version>", text):
            return found[1]
    from importlib import metadata

    return metadata.version("risam_ros")


__version__ = _find()
