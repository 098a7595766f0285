"""Bags as recorders leave them: with odd topics, edited, split, compressed or killed."""

import shutil
import sqlite3
import struct
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from formats.bags.samples import SECOND, START_NS, header, write_bag
from rosbags import rosbag1
from rosbags.rosbag2 import CompressionFormat, CompressionMode

from risam_ros.formats import FileError
from risam_ros.formats.bags.new_messages import odometry_message
from risam_ros.formats.bags.reader import Bag, BagMessage
from risam_ros.formats.bags.storage.chunks import zstd
from risam_ros.mapping import Odometry

STORAGES = ["mcap", "sqlite3", "ros1"]


def entries(count=100):
    stamps = [START_NS + n * SECOND // 10 for n in range(count)]
    poses = (odometry_message(Odometry(stamp, (n, 0, 0, 0, 0, 0, 1))) for n, stamp in enumerate(stamps))
    return [BagMessage("odom", "/odom", stamp, pose) for stamp, pose in zip(stamps, poses, strict=True)]


ENTRIES, ALL = entries(), list(range(100))
CHATTER = BagMessage("", "/chatter", START_NS, header())


def read(path):
    """The number of each message, and the warnings."""
    with Bag(path) as bag:
        numbers = [round(entry.message.pose.pose.position.x) for entry in bag.messages(bag.find_topics({}))]
    return numbers, "\n".join(bag.warnings())


def file_of(path):
    return path if path.is_file() else next(file for file in path.iterdir() if file.name != "metadata.yaml")


def edit(path, statement):
    with closing(sqlite3.connect(file_of(path))) as db, db:
        db.execute(statement)
    return path


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE message_definitions SET encoding = 'unknown', encoded_message_definition = ''",
        "UPDATE message_definitions SET encoding = '', encoded_message_definition = x'ff'",
        "UPDATE topics SET serialization_format = 'protobuf' WHERE name = '/chatter'",
        "UPDATE topics SET offered_qos_profiles = '- {history: ['",
    ],
)
def test_nothing_about_a_topic_but_its_type_can_stop_a_bag(tmp_path, statement):
    path = edit(write_bag(tmp_path / "run", [CHATTER, *ENTRIES], "sqlite3"), statement)
    assert read(path.rename(tmp_path / "run #1?")) == (ALL, "")


def test_an_mcap_with_unknown_definitions_reads(tmp_path):
    file = file_of(write_bag(tmp_path / "run", [CHATTER, *ENTRIES]))
    data = file.read_bytes()
    at = data.rindex(b"ros2msg")
    file.write_bytes(data[:at] + b"unknown" + data[at + 7 :])
    assert read(file.parent) == (ALL, "")


@pytest.mark.parametrize(
    ("spoil", "warning"),
    [
        (lambda text: text.encode("utf-16"), ""),
        (lambda text: b"", "metadata.yaml cannot be used"),
        (lambda text: text.replace(".mcap", "~.mcap").encode(), "missing: run~.mcap"),
        (lambda text: text.replace("message_count: 100", "message_count: 130").encode(), "30 of the 130 messages"),
    ],
)
def test_the_files_count_and_the_metadata_only_checks_them(tmp_path, spoil, warning):
    metadata = write_bag(tmp_path / "run", ENTRIES) / "metadata.yaml"
    metadata.write_bytes(spoil(metadata.read_text()))
    numbers, warnings = read(metadata.parent)
    assert numbers == ALL and warning in warnings and bool(warning) == bool(warnings)


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
@pytest.mark.parametrize("name", ["run_{}", "{}_run_2026_01_01-10_00_00"])
def test_a_split_recording_that_was_killed_reads_whole(tmp_path, storage, name):
    """Its metadata is that of the first part. One part is compressed, one half so, and the last is empty."""
    bag, each_message = tmp_path / "bag", (CompressionMode.MESSAGE, CompressionFormat.ZSTD)
    files = []
    for n in range(4):
        part = write_bag(tmp_path / str(n) / name.format(n + 8), ENTRIES[25 * n :][:25], storage, each_message)
        files.append(bag / file_of(part).name)
        shutil.copytree(part, bag) if n == 0 else shutil.copy(file_of(part), bag)
    for file, share in ((files[1], 1), (files[2], 2)):
        packed = zstd.compress(file.read_bytes())
        file.with_name(f"{file.name}.zstd").write_bytes(packed[: len(packed) // share])
    files[1].unlink()
    (bag / (name.format(12) + files[0].suffix)).touch()
    numbers, warnings = read(bag)
    assert numbers == ALL and "it is empty" in warnings
    numbers, warnings = read(files[0])
    assert numbers == ALL[:25] and "4 more files" in warnings


def test_what_is_in_the_write_ahead_log_is_read_and_no_file_changes(tmp_path):
    whole, half = (file_of(write_bag(tmp_path / str(n), ENTRIES[:n], "sqlite3")) for n in (100, 50))
    with closing(sqlite3.connect(half)) as db:
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("ATTACH ? AS whole", (str(whole),))
        db.execute("INSERT INTO messages SELECT * FROM whole.messages WHERE id > 50")
        db.commit()
        killed = shutil.copytree(half.parent, tmp_path / "killed")
    before = {file: file.read_bytes() for file in killed.iterdir()}
    assert read(killed) == (ALL, "")
    assert {file: file.read_bytes() for file in killed.iterdir()} == before


@pytest.mark.parametrize("storage", STORAGES)
def test_a_bag_cut_anywhere_is_read_as_far_as_it_goes(tmp_path, storage):
    path = write_bag(tmp_path / "run", ENTRIES, storage)
    whole, counts = file_of(path).read_bytes(), []
    for size in range(0, len(whole) - 100, len(whole) // 23):
        file_of(path).write_bytes(whole[:size])
        try:
            numbers, warnings = read(path)
        except FileError:
            numbers = []
        else:
            assert "damaged" in warnings or numbers == ALL
        assert numbers == ALL[: len(numbers)]
        counts.append(len(numbers))
    assert counts == sorted(counts) and counts[12] > 25 and counts[-1] > 85


def test_a_ros1_bag_whose_last_chunk_was_never_closed_reads_whole(tmp_path):
    data = bytearray(write_bag(tmp_path / "run", ENTRIES, "ros1").read_bytes())
    at = data.index(b"index_pos=") + 10
    data[at : at + 8] = bytes(8)
    chunk = len(b"#ROSBAG V2.0\n") + 4096
    at = chunk + 4 + struct.unpack_from("<I", data, chunk)[0]
    end = at + 4 + struct.unpack_from("<I", data, at)[0]
    data[at : at + 4] = bytes(4)
    (tmp_path / "killed.bag.active").write_bytes(data[:end])
    numbers, warnings = read(tmp_path / "killed.bag.active")
    assert numbers == ALL and "100 messages in it can be read" in warnings


@pytest.mark.parametrize("compression", ["BZ2", "LZ4"])
def test_a_compressed_ros1_bag_reads(tmp_path, compression):
    assert read(write_bag(tmp_path / "run", ENTRIES, "ros1", [rosbag1.Writer.CompressionFormat[compression]])) == (
        ALL,
        "",
    )


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_damage_in_the_middle_costs_only_what_lies_there_and_is_counted(tmp_path, storage):
    compression = (CompressionMode.STORAGE, CompressionFormat.ZSTD) if storage == "mcap" else ()
    file = file_of(write_bag(tmp_path / "run", entries(4000), storage, compression))
    data = bytearray(file.read_bytes())
    at = data.index(b"\x28\xb5\x2f\xfd", len(data) // 4) if compression else len(data) // 8192 * 4096
    data[at : at + 64] = b"\xff" * 64
    file.write_bytes(data)
    numbers, warnings = read(file.parent)
    assert numbers == sorted(numbers) and (numbers[0], numbers[-1]) == (0, 3999) and 2000 < len(numbers) < 4000
    assert f" {4000 - len(numbers):,} " in warnings


@pytest.mark.parametrize("storage", STORAGES)
def test_a_file_that_is_no_bag_gives_a_message(tmp_path, storage):
    path = write_bag(tmp_path / "run", ENTRIES, storage)
    file_of(path).write_bytes(np.random.default_rng(0).bytes(5000))
    with pytest.raises(FileError, match="not a bag, or damaged"):
        read(path)


@pytest.mark.parametrize("storage", STORAGES)
def test_messages_come_in_the_order_of_arrival(tmp_path, storage):
    shuffled = [ENTRIES[n] for n in np.random.default_rng(0).permutation(100)]
    assert read(write_bag(tmp_path / "shuffled", shuffled, storage))[0] == ALL
    set_back = [replace(e, recorded_ns=e.recorded_ns - (n >= 60) * 2 * SECOND) for n, e in enumerate(ENTRIES)]
    assert read(write_bag(tmp_path / "set back", set_back, storage))[0] == ALL
