"""The journal's keys are the names of dataclass fields, so renaming one would shut users out of their files."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import get_args

import pytest

from risam_ros.mapping.journal.record_text import decode, encode
from risam_ros.mapping.model.inputs import Measurement
from risam_ros.mapping.model.records import Received, Record


@pytest.fixture(scope="module")
def rows():
    found = []
    for path in Path(__file__).parent.glob("journal_v*.sqlite"):
        with closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as db:
            found += db.execute("SELECT kind, data FROM records")
    return found


def within(stored, written):
    """`written` without the keys that later versions added."""
    return {key: within(stored[key], written[key]) for key in stored} if isinstance(stored, dict) else written


def test_the_stored_journals_hold_every_kind_of_record_and_measurement_with_every_field(rows):
    records = [decode(*row) for row in rows]
    assert {type(record) for record in records} == set(get_args(Record)), "a new kind needs a journal_v*.sqlite"
    assert {type(r.measurement) for r in records if isinstance(r, Received)} == set(get_args(Measurement))
    stored = {(kind, name) for kind, data in rows for name in json.loads(data)}
    assert {(kind, name) for kind, data in map(encode, records) for name in json.loads(data)} == stored


def test_every_stored_field_is_read_and_written_back_under_its_name(rows):
    assert rows
    for kind, data in rows:
        kind_again, data_again = encode(decode(kind, data))
        stored = json.loads(data)
        assert (kind_again, json.dumps(within(stored, json.loads(data_again)))) == (kind, json.dumps(stored))
