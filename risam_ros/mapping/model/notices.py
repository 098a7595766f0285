"""What the user should hear about. docs/warnings.md says what to do for each fault."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from risam_ros.solver.compat import StrEnum

_MOST_RANGES = 50


class Fault(StrEnum):
    BAD_MESSAGE = "bad-message"
    LOOP_REFUSED = "loop-refused"
    LIMIT = "limit"
    COVARIANCE = "covariance"
    STAMP = "stamp"
    DOUBTFUL_STEP = "doubtful-step"
    DOUBT = "doubt"
    NOTE = "note"
    SLIP = "slip"
    STEADY = "steady-error"
    LEARNT = "learnt"
    NEW_SEGMENT = "new-segment"
    NEW_MAP = "new-map"
    INITIAL_POSE = "initial-pose"
    FRAME = "frame"
    GNSS = "gnss"
    TAG = "tag"
    TWO_SOURCES = "two-sources"
    SILENCE = "silence"
    QOS = "qos"
    MESSAGES_LOST = "messages-lost"
    TF = "tf"
    CLOCK = "clock"
    JOURNAL = "journal"
    WORKER = "worker"
    PARAMETER = "parameter"
    SCAN = "scan"
    LOST = "lost"


@dataclass(frozen=True, slots=True)
class Notice:
    fault: Fault
    text: str
    cause: str = ""
    """Notices with the same fault and cause are the same complaint, which a log need not repeat."""
    expected: bool = False
    """True where nothing is amiss and the user is only told what was assumed."""
    ids: tuple[int, ...] = ()
    """The loops and fixes that a doubt or a note is about, ascending."""
    stands: bool = False
    """Whether it is among the map's notes for as long as it holds. Later data may take it back."""

    def __str__(self) -> str:
        return f"{self.text} [{self.fault}]"


class Notices:
    """Collects notices until they are taken."""

    def __init__(self) -> None:
        self._new: list[Notice] = []
        self._said: set[tuple[Fault, str]] = set()

    def say(self, fault: Fault, text: str, cause: str = "", expected: bool = False) -> None:
        self._new.append(Notice(fault, text, cause, expected))

    def add(self, notice: Notice) -> None:
        self._new.append(notice)

    def say_once(self, fault: Fault, text: str, cause: str, expected: bool = False) -> None:
        if (fault, cause) not in self._said:
            self._said.add((fault, cause))
            self._new.append(Notice(fault, text, cause, expected))

    def take(self) -> list[Notice]:
        new, self._new = self._new, []
        return new


def is_in_doubt(notices: Iterable[Notice]) -> bool:
    """Whether the map may be wrong. A slip that was mended is no such reason."""
    return any(notice.fault is Fault.DOUBT for notice in notices)


def named_ids(ids: Sequence[int]) -> str:
    """Such as `ids 3, 7 to 12, 20`. `ids` must ascend. Every id within a range is one of them."""
    runs: list[list[int]] = []
    for number in ids:
        if runs and runs[-1][-1] == number - 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    names = (f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs[:_MOST_RANGES])
    more = sum(map(len, runs[_MOST_RANGES:]))
    return f"{'id' if len(ids) == 1 else 'ids'} {', '.join(names)}" + (f" and {more:,} later ones" if more else "")


def seconds(stamp_ns: int) -> str:
    """A stamp as text, in seconds."""
    return f"{stamp_ns / 1e9:.3f} s"
