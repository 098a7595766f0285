"""The command that made a report, so that the report can offer it again with one more override."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Command(NamedTuple):
    """Its overrides, each a verdict by id, go between the words `before` and those `after`."""

    before: Sequence[str]
    overrides: Mapping[int, bool]
    after: Sequence[str] = ()
