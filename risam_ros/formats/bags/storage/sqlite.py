"""rosbag2's SQLite files."""

import os
import shutil
import sqlite3
from contextlib import suppress
from pathlib import Path

from .part import Channel, Part

MAGIC = b"SQLite format 3\0"
_LOGS = ("-wal", "-journal")
_LONGEST_LEAP = 2**32


class SqlitePart(Part):
    """A message's place is its row's id. `scratch` is an empty directory that outlives this object."""

    def __init__(self, path: Path, scratch: Path) -> None:
        super().__init__(path)
        logs = [log for end in _LOGS if (log := path.with_name(path.name + end)).is_file() and log.stat().st_size]
        # SQLite would fill half a page up with zeros, and those would pass for messages.
        size, page_size = path.stat().st_size, _page_size(path)
        if logs or size % page_size:
            # SQLite writes as it recovers from a log, and the user's files must stay as they are.
            for file in (path, *logs):
                shutil.copyfile(file, scratch / file.name)
            os.truncate(scratch / path.name, size - size % page_size)
            self._db = sqlite3.connect(scratch / path.name)
        else:
            self._db = sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)
        try:
            self._db.text_factory = lambda text: text.decode(errors="replace")
            # This also lets SQLite open a file that is shorter than its header says.
            self._db.execute("PRAGMA writable_schema = ON")
            self._db.execute("BEGIN")  # One transaction for all the reads halves their cost.
            self._list_topics()
            self._list_messages()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._db.close()

    def data_at(self, place: int) -> bytes:
        (data,) = self._db.execute("SELECT data FROM messages WHERE id = ?", (place,)).fetchone()
        if not isinstance(data, bytes):
            raise ValueError("no message")
        return data

    def _list_topics(self) -> None:
        definitions = {}
        with suppress(sqlite3.DatabaseError):  # Before ROS 2 Iron there is no such table.
            query = "SELECT topic_type, encoded_message_definition, encoding FROM message_definitions ORDER BY id DESC"
            definitions = {kind: (str(text), str(encoding)) for kind, text, encoding in self._db.execute(query)}
        for number, topic, kind in self._db.execute("SELECT id, name, type FROM topics"):
            self.channels[number] = Channel(str(topic), str(kind), *definitions.get(kind, ("", "")))

    def _list_messages(self) -> None:
        """After damaged pages, look ever further ahead for rows that can be read."""
        last, leap = -1, 1
        query = "SELECT id, topic_id, timestamp FROM messages WHERE id >= ? ORDER BY id"
        while leap < _LONGEST_LEAP:
            try:
                for number, topic, time_ns in self._db.execute(query, (last + leap,)):
                    if number > last and topic in self.channels and isinstance(time_ns, int):
                        self.channels[topic].add(time_ns, number)
                        last, leap = number, 1
                return
            except sqlite3.OperationalError:
                raise
            except sqlite3.DatabaseError:
                self.damage = "it was cut short or is damaged, as when the recorder is killed"
                leap += 1 + leap // 4


def _page_size(path: Path) -> int:
    with path.open("rb") as file:
        size = int.from_bytes(file.read(18)[16:], "big")
    return size if size > 1 else 2**16
