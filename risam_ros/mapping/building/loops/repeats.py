"""Finds the measurements that say again, forwards or backwards, what an earlier one said of the same two poses."""

from collections.abc import Callable
from typing import Generic, TypeVar

P = TypeVar("P")


def repeat_reason(number: int | None) -> str:
    """For the status of a repeat of the loop with that id, or with None of the odometry."""
    return f"repeats {'the odometry' if number is None else f'id {number}'}, and is not counted twice"


class RepeatFinder(Generic[P]):
    """Works on any type of relative pose, given how to invert one and when two count as the same.

    Only the `latest` measurements of a pair are compared, so that the cost of each new one is bounded.
    """

    def __init__(self, inverse: Callable[[P], P], are_same: Callable[[P, P], bool], latest: int) -> None:
        self._inverse, self._are_same, self._latest = inverse, are_same, latest
        self._by_pair: dict[tuple[int, int], list[tuple[int | None, P]]] = {}

    def add(self, number: int | None, a: int, b: int, a_from_b: P) -> None:
        """Remember the loop with that id, or with None a step of odometry."""
        self._by_pair.setdefault(_pair(a, b), []).append((number, self._forwards(a, b, a_from_b)))

    def count(self, a: int, b: int) -> int:
        return len(self._by_pair.get(_pair(a, b), ()))

    def find(self, a: int, b: int, a_from_b: P) -> str | None:
        """If this measurement is a repeat, the reason to give for leaving it out."""
        pose = self._forwards(a, b, a_from_b)
        for number, earlier in self._by_pair.get(_pair(a, b), [])[-self._latest :]:
            if self._are_same(earlier, pose):
                return repeat_reason(number)
        return None

    def _forwards(self, a: int, b: int, a_from_b: P) -> P:
        return a_from_b if a < b else self._inverse(a_from_b)


def _pair(a: int, b: int) -> tuple[int, int]:
    return min(a, b), max(a, b)
