"""Records as the journal stores them: a kind and a JSON object."""

import json
from dataclasses import fields, is_dataclass
from typing import Any, get_args

import numpy as np
import orjson

from risam_ros.mapping.model import inputs, records

_KINDS: dict[str, type] = {
    "map": records.NewMap,
    "track": records.Track,
    "sample": records.Sample,
    "correction": records.Correction,
    "keyframe": records.Keyframe,
    "link": records.Link,
    "dated": records.Dated,
    "received": records.Received,
    "attached_loop": records.AttachedLoop,
    "attached_fix": records.AttachedFix,
    "dismissed": records.Dismissed,
    "override": records.Override,
    "guess": records.Guess,
    "noise_settings": records.NoiseSettings,
    "steady_settings": records.SteadySettings,
    "sighting": records.Sighting,
    "loop": inputs.Loop,
    "edge": inputs.Edge,
    "fix": inputs.Fix,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}
_FIELDS = {kind: [field.name for field in fields(kind)] for kind in _NAMES}


def names_of(union: Any) -> set[str]:
    """The `kind` of each class in a union of records."""
    return {_NAMES[kind] for kind in get_args(union)}


def encode(record: records.Record) -> tuple[str, str]:
    return _NAMES[type(record)], json.dumps(_plain(record), separators=(",", ":"), default=_jsonable)


def decode(kind: str, text: str | bytes) -> Any:
    """Raises KeyError, TypeError or ValueError if this is no record."""
    try:
        data = orjson.loads(text)
    except orjson.JSONDecodeError:  # It is several times faster, but refuses NaN and Infinity.
        data = json.loads(text)
    return _build(kind, data)


def _plain(item: Any) -> dict[str, Any]:
    return {name: getattr(item, name) for name in _FIELDS[type(item)]}


def _jsonable(value: Any) -> Any:
    return {"kind": _NAMES[type(value)], **_plain(value)} if is_dataclass(value) else value.tolist()


def _build(kind: str, data: dict[str, Any]) -> Any:
    for name, value in data.items():
        if isinstance(value, dict):
            data[name] = _build(value.pop("kind"), value)
        elif isinstance(value, list):
            data[name] = np.array(value, float) if name.endswith("covariance") else tuple(value)
    return _KINDS[kind](**data)
