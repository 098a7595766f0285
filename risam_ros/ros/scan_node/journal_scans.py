"""The scans of a journal's map, in a file beside it, so that a restart can find loops to the earlier runs."""

from pathlib import Path

from risam_ros.formats import FileError
from risam_ros.formats.scans.store import ScanStore
from risam_ros.frontend.scan import Sweep
from risam_ros.frontend.scan_map import ScanMap
from risam_ros.mapping import Fault
from risam_ros.mapping.journal.stored_map import StoredMap
from risam_ros.mapping.model.notices import Notices
from risam_ros.mapping.model.records import Keyframe, NewMap


class JournalScans:
    """Make this before the back end starts."""

    def __init__(self, journal: str, notices: Notices) -> None:
        self._journal, self._notices = Path(journal).expanduser(), notices
        self._path = self._journal.with_name(f"{self._journal.name}.scans")
        self._store = ScanStore(self._path) if self._path.exists() else None
        self._earlier = self._store.earlier if self._store else None
        self.failure = ""
        if self._earlier:
            has_records = self._journal.exists() and self._journal.stat().st_size > 0
            records = StoredMap.find(self._journal).records(Keyframe | NewMap) if has_records else ()
            stamps = {record.stamp_ns for record in records if isinstance(record, Keyframe)}
            keyframes = self._earlier.keyframes
            # A crash can leave the last few scans without their keyframes.
            if known := {number: each for number, each in keyframes.items() if each.stamp_ns in stamps}:
                self._earlier.keyframes = known
                self._earlier.anchors &= known.keys()
                self._earlier.poses = {number: pose for number, pose in self._earlier.poses.items() if number in known}
            else:
                self.set_aside()

    def resumed(self, first: Sweep) -> ScanMap | None:
        """The earlier runs, if this scan can go on from them. Their poses say only which scans were placed."""
        earlier, self._earlier = self._earlier, None
        if earlier and first.stamp_ns <= max(each.stamp_ns for each in earlier.keyframes.values()):
            self.set_aside()
            return None
        if earlier and earlier.is_planar != first.is_planar:
            raise FileError.at(self._path, "it was made with another kind of scanner; name another journal")
        return earlier

    def keep(self, scan_map: ScanMap) -> None:
        try:
            self._store = self._store or ScanStore(self._path)
            self._store.keep(scan_map)
            self.failure = ""
        except FileError as error:
            self.failure = str(error)
            self._notices.say(Fault.JOURNAL, f"{error}; trying again with the next scans", "scans")

    def set_aside(self) -> None:
        """A new map begins. The old one stays in the journal, so its scans are kept too, under a numbered name."""
        self.close()
        self._store = self._earlier = None
        if self._path.exists():
            names = (self._path.with_name(f"{self._path.name}.{number}") for number in range(1, 10**6))
            self._path.rename(next(name for name in names if not name.exists()))

    def close(self) -> None:
        if self._store:
            self._store.close()
