"""Where each place may lie as seen from the robot: Olson's Dijkstra projection, over odometry and confirmed loops."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from risam_ros.frontend.rigid import inverse
from risam_ros.mapping.model.geometry import Matrix

LoopName = tuple[int, int]
"""A loop's two stamps."""
_LEVER_M = 20.0
"""In choosing the surest path, an error of heading counts as what it does at this distance."""
_MOST_TIES = 3


class Link(NamedTuple):
    place: int
    pose: Matrix
    """The link's owner, seen from `place`."""
    position_variance: float
    heading_variance: float
    loop: LoopName | None = None
    """The loop that it rests on, if any."""

    @property
    def cost(self) -> float:
        return self.position_variance + _LEVER_M**2 * self.heading_variance + 1e-9


class Projection(NamedTuple):
    """For each place. Its sigmas are infinite if no path leads there."""

    poses: Matrix
    """robot_from_place."""
    position_sigmas: Matrix
    heading_sigmas: Matrix


class PlaceGraph:
    """Only places are nodes. The robot is tied to a few of them, so driving over known ground adds nothing."""

    def __init__(self) -> None:
        self._size = 0
        self._ties: list[Link] = []
        self._ends: list[tuple[int, int]] = []
        self._links: list[Link] = []

    def move(self, step: Matrix, position_variance: float, heading_variance: float) -> None:
        lever = float(step[:3, 3] @ step[:3, 3])
        self._ties = [
            tie._replace(
                pose=tie.pose @ step,
                position_variance=tie.position_variance + position_variance + lever * tie.heading_variance,
                heading_variance=tie.heading_variance + heading_variance,
            )
            for tie in self._ties
        ]

    def tie(self, link: Link) -> None:
        """The tie by odometry alone always stays, since any loop may yet be rejected."""
        others = [tie for tie in self._ties if tie.place != link.place]
        by_loops = sorted([link, *(tie for tie in others if tie.loop)], key=lambda tie: tie.cost)
        self._ties = [tie for tie in others if not tie.loop] + by_loops[:_MOST_TIES]

    def untie(self) -> None:
        self._ties = []

    def add_place(self) -> None:
        """Where the robot is now."""
        self._ends += [(tie.place, self._size) for tie in self._ties]
        self._links += self._ties
        self._ties = [Link(self._size, np.eye(4), 0.0, 0.0)]
        self._size += 1

    def project(self, rejected: Collection[LoopName] = ()) -> Projection:
        robot = self._size
        every = zip([*self._ends, *((tie.place, robot) for tie in self._ties)], self._links + self._ties, strict=True)
        links = {ends: link for ends, link in every if link.loop not in rejected}
        ends = np.array(list(links), int).reshape(-1, 2).T
        graph = csr_matrix(([link.cost for link in links.values()], tuple(ends)), (robot + 1, robot + 1))
        costs, parents = dijkstra(graph, directed=False, indices=robot, return_predecessors=True)
        reached = np.isfinite(costs)
        poses, variances = np.tile(np.eye(4), (robot + 1, 1, 1)), np.zeros((robot + 1, 2))
        for place, parent in enumerate(parents.tolist()):
            if parent >= 0:
                link = links[min(place, parent), max(place, parent)]
                poses[place] = link.pose if parent < place else inverse(link.pose)
                variances[place] = link.position_variance, link.heading_variance

        # Each round doubles the stretch of its path that a place has covered.
        rounds = [np.where(parents < 0, robot, parents)]
        while (rounds[-1] != robot).any():
            poses = poses[rounds[-1]] @ poses
            rounds.append(rounds[-1][rounds[-1]])
        # An error of heading anywhere on the path swings the robot about that point.
        variances[:, 0] += variances[:, 1] * np.square(poses[:, :3, 3]).sum(axis=1)
        for above in rounds:
            variances += variances[above]
        sigmas = np.where(reached[:, None], np.sqrt(variances), np.inf)[:robot]
        return Projection(poses[:robot], sigmas[:, 0], sigmas[:, 1])
