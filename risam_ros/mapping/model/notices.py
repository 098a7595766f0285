"""What the user should hear about. docs/warnings.md says what to do for each fault."""

from dataclasses import dataclass

from risam_ros.solver.compat import StrEnum


class Fault(StrEnum):
    BAD_MESSAGE = "bad-message"
    LOOP_REFUSED = "loop-refused"
    LIMIT = "limit"
    COVARIANCE = "covariance"
    STAMP = "stamp"
    DOUBTFUL_STEP = "doubtful-step"
    DOUBT = "doubt"
    SLIP = "slip"
    LEARNT = "learnt"
    NEW_SEGMENT = "new-segment"
    NEW_MAP = "new-map"
    INITIAL_POSE = "initial-pose"
    FRAME = "frame"
    GNSS = "gnss"
    TWO_SOURCES = "two-sources"
    SILENCE = "silence"
    QOS = "qos"
    MESSAGES_LOST = "messages-lost"
    TF = "tf"
    CLOCK = "clock"
    JOURNAL = "journal"
    WORKER = "worker"
    PARAMETER = "parameter"


@dataclass(frozen=True, slots=True)
class Notice:
    fault: Fault
    text: str
    cause: str = ""
    """Notices with the same fault and cause are the same complaint, which a log need not repeat."""
    expected: bool = False
    """True where nothing is amiss and the user is only told what was assumed."""

    def __str__(self) -> str:
        return f"{self.text} [{self.fault}]"


class Notices:
    """Collects notices until they are taken."""

    def __init__(self) -> None:
        self._new: list[Notice] = []
        self._said: set[tuple[Fault, str]] = set()

    def say(self, fault: Fault, text: str, cause: str = "", expected: bool = False) -> None:
        self._new.append(Notice(fault, text, cause, expected))

    def say_once(self, fault: Fault, text: str, cause: str, expected: bool = False) -> None:
        if (fault, cause) not in self._said:
            self._said.add((fault, cause))
            self._new.append(Notice(fault, text, cause, expected))

    def take(self) -> list[Notice]:
        new, self._new = self._new, []
        return new


def seconds(stamp_ns: int) -> str:
    """A stamp as text, in seconds."""
    return f"{stamp_ns / 1e9:.3f} s"
