"""What is solved in place of a record that stops the solver every time."""

from dataclasses import replace

from risam_ros.mapping.model.notices import seconds
from risam_ros.mapping.model.records import AttachedFix, AttachedLoop, Dismissed, Keyframe, Override, Record


def stand_in_for(record: Record) -> list[Record]:
    """Later records build on a keyframe, so it stays, and only its odometry goes."""
    if isinstance(record, Keyframe):
        return [replace(record, covariance=None)]
    if isinstance(record, AttachedLoop | AttachedFix):
        return [Dismissed(record.id, False, "the solver cannot use it: it stopped the solver twice")]
    return []


def described(record: Record) -> str:
    if isinstance(record, Keyframe):
        return f"the odometry that leads to the keyframe at {seconds(record.stamp_ns)}"
    if isinstance(record, AttachedLoop | AttachedFix):
        return f"the loop or fix with id {record.id}"
    if isinstance(record, Override):
        return f"the override of id {record.id}"
    return f"a record of the kind {type(record).__name__}"
