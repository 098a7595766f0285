"""Bounds the work that goes into trials which lose. It counts messages, so the answer does not depend on the clock."""

from risam_ros.solver.screened.screening.candidate import Candidate, Run

_MOST_CREDIT = 3000
"""Messages. It pays for about ten trials in a row on a small map."""
_FAR_LONGER, _MANY_INLIERS = 1.5, 32


class Ration:
    """A trial costs about as much for each variable as a message does. Each message earns that; a lost trial pays."""

    def __init__(self) -> None:
        self._credit = _MOST_CREDIT
        self._longest_lost = 0
        self._owed: list[Candidate] = []

    def earn(self, messages: int) -> None:
        self._credit = min(self._credit + messages, _MOST_CREDIT)

    def pay(self, variables: int, run_size: int = 0) -> None:
        self._credit -= variables
        self._longest_lost = max(self._longest_lost, run_size)

    @property
    def has_credit(self) -> bool:
        return self._credit > 0

    def allows(self, run_size: int, inliers: int) -> bool:
        """Once many loops hold the map, a lone one gets only what runs have no need of.

        A run far longer than any that has lost need not wait for credit.
        """
        if run_size == 1:
            return self.has_credit if inliers < _MANY_INLIERS else self._credit == _MOST_CREDIT
        return self.has_credit or run_size > _FAR_LONGER * self._longest_lost

    def owe(self, member: Candidate) -> None:
        """The run of this measurement gets its trial when there is credit again."""
        self._owed.append(member)

    def next_owed(self) -> Run | None:
        """The longest run that is owed a trial, if that can be paid for now."""
        if not (self._owed and self.has_credit):
            return None
        runs = {member.run: member for member in self._owed if member.run}
        longest = max(runs, key=lambda run: len(run.members), default=None)
        self._owed = [member for run, member in runs.items() if run is not longest]
        return longest
