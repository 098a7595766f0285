"""The current status of every loop and fix in one map, and the changes not yet reported."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from risam_ros.mapping.model.results import LoopStatus, Status
from risam_ros.mapping.model.tables import Ids


class StatusTable:
    def __init__(self) -> None:
        self.statuses: dict[int, LoopStatus] = {}
        self.counts = dict.fromkeys(Status, 0)
        self._news: list[LoopStatus] = []

    def set(self, status: LoopStatus, announce: bool) -> None:
        if before := self.statuses.get(status.id):
            self.counts[before.status] -= 1
        self.counts[status.status] += 1
        self.statuses[status.id] = status
        if announce:
            self._news.append(status)

    def change(self, number: int, status: Status, reason: str, chi2: float = math.nan) -> None:
        self.set(replace(self.statuses[number], status=status, reason=reason, chi2=float(chi2)), announce=True)

    def of(self, ids: Ids) -> NDArray[np.int8]:
        """The `Status` of each."""
        return np.frombuffer(bytes([self.statuses[number].status for number in ids.tolist()]), np.int8)

    def take_news(self) -> list[LoopStatus]:
        news, self._news = self._news, []
        return news
