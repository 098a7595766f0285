"""Join the page, Plotly's JavaScript and a map's data into one file."""

import re
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import orjson

from risam_ros.formats.errors import FileError

_HERE = Path(__file__).parent


def write_report(path: Path, contents: dict[str, Any]) -> None:
    """`contents` is what `contents_of` gives."""
    names = "report.css", "thinning.js", "walls.js", "plots.js", "controls.js", "inspector.js", "page.js"
    parts = {name: (_HERE / name).read_bytes() for name in names}
    parts["plotly.js"] = _plotly_js().read_bytes()
    # With no `<`, no name in the data can end its script element.
    parts["contents.json"] = orjson.dumps(contents, option=orjson.OPT_SERIALIZE_NUMPY).replace(b"<", rb"\u003c")
    pieces = re.split(r"\{\{([\w.]+)\}\}", (_HERE / "report.html").read_text(encoding="utf-8"))
    with path.open("wb") as file:
        file.writelines(parts[piece] if n % 2 else piece.encode() for n, piece in enumerate(pieces))


def _plotly_js() -> Path:
    """The copy in Plotly's Python package, which is slow to import and is not needed otherwise."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise FileError("report.html needs Plotly: pip install plotly")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"
