"""A simulated town, a drive through it, and what a spinning lidar sees there. Two stretches of street are twins."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

RANGE_M = 50.0
RANGE_SIGMA_M = 0.03
SENSOR_HEIGHT_M = 1.8
AZIMUTHS = np.linspace(-np.pi, np.pi, 360, endpoint=False)
ELEVATIONS = np.radians(np.linspace(-22.5, 22.5, 32))
STEP_M = 2.0
"""Between scans, at full speed."""

# Round the ring road, along its first part again, and home by a cross street.
ROUTE = [(20, 0), (300, 0), (300, 160), (0, 160), (0, 0), (260, 0), (260, 160), (170, 160)]
TWINS = np.array([(130.0, 0.0), (130.0, 160.0)])
"""Within TWIN_RADIUS_M, the second place is the first one turned round."""
TWIN_RADIUS_M = 70.0


def drive(route: list[tuple[float, float]]) -> np.ndarray:
    """The lidar's true pose at each scan, as 4x4 matrices. It pulls away gently, rounds the corners, and sways."""
    along_corners = np.r_[0, np.linalg.norm(np.diff(route, axis=0), axis=1).cumsum()]
    along = np.minimum(np.arange(int(along_corners[-1] / STEP_M)) / 20, 1).cumsum() * STEP_M
    x, y = (gaussian_filter1d(np.interp(along, along_corners, c), 4, mode="nearest") for c in np.transpose(route))
    y += 0.8 * np.sin(along / 23)
    yaw = np.arctan2(np.gradient(y), np.gradient(x))
    angles = np.column_stack([yaw, 0.01 * np.sin(along / 5), 0.01 * np.sin(along / 3.1)])
    poses = np.tile(np.eye(4), (len(along), 1, 1))
    poses[:, :3, :3] = Rotation.from_euler("ZYX", angles).as_matrix()
    poses[:, :3, 3] = np.column_stack([x, y, np.full_like(x, SENSOR_HEIGHT_M)])
    return poses


class Town:
    """Upright boxes, from posts to houses, on flat ground beside the road that `poses` follow."""

    def __init__(self, poses: np.ndarray, seed: int) -> None:
        self._random = np.random.default_rng(seed)
        road = KDTree(poses[:, :2, 3])
        boxes = self._boxes(road)
        original, replaced = (np.linalg.norm(boxes[:, :2] - twin, axis=1) < TWIN_RADIUS_M for twin in TWINS)
        copies = boxes[original]
        copies[:, :2] = TWINS.sum(axis=0) - copies[:, :2]
        boxes = np.vstack([boxes[~replaced], copies])

        x, y, half_length, half_width, yaw, height = boxes.T[:, :, None]
        corners = x + 1j * y + np.exp(1j * yaw) * (half_length * [1, -1, -1, 1] + 1j * half_width * [1, 1, -1, -1])
        self.walls = np.column_stack([corners.ravel(), np.roll(corners, 1, axis=1).ravel()])
        """The two ends of each wall, as complex numbers."""
        self._heights = height.repeat(4)

    def _boxes(self, road: KDTree) -> np.ndarray:
        """Rows of x, y, half length, half width, yaw and height, clear of the road and of each other."""
        boxes = np.empty((0, 6))
        for count, half_size, height in ((900, (3, 9), (4, 14)), (1200, (0.3, 2), (1.5, 7))):
            low = [*road.mins - RANGE_M, half_size[0], half_size[0], 0, height[0]]
            high = [*road.maxes + RANGE_M, half_size[1], half_size[1], np.pi, height[1]]
            for box in self._random.uniform(low, high, (count, 6)):
                radius = np.hypot(*box[2:4])
                gaps = np.linalg.norm(boxes[:, :2] - box[:2], axis=1) - np.hypot(*boxes[:, 2:4].T) - radius
                if radius + 4 < road.query(box[:2])[0] < RANGE_M and (gaps > 1).all():
                    boxes = np.vstack([boxes, box])
        return boxes

    def scan(self, pose: np.ndarray) -> np.ndarray:
        """The returns of one turn, in the lidar's frame. The turn takes no time, so the scan has no skew."""
        azimuth, elevation = np.meshgrid(AZIMUTHS + self._random.uniform(0, 2 * np.pi), ELEVATIONS)
        rays = np.stack([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)], axis=-1) * np.cos(elevation)[..., None]
        rays = rays.reshape(-1, 3)
        ranges = self._cast(pose[:3, 3], rays @ pose[:3, :3].T)
        ranges += self._random.normal(0, RANGE_SIGMA_M, len(rays))
        return rays[ranges < RANGE_M] * ranges[ranges < RANGE_M, None]

    def _cast(self, origin: np.ndarray, rays: np.ndarray) -> np.ndarray:
        """The distance along each unit ray to the ground or the first wall."""
        ends = self.walls - complex(*origin[:2])
        facing = (ends[:, 0].conj() * ends[:, 1]).imag > 0
        seen = facing & (np.abs(ends).min(axis=1) < RANGE_M)
        ends, heights = ends[seen], self._heights[seen]

        # With the rays sorted by bearing, those that cross a wall are one run, so few pairs need testing.
        flat = rays[:, 0] + 1j * rays[:, 1]
        order = np.angle(flat).argsort()
        first, last = np.searchsorted(np.angle(flat[order]), np.angle(ends)).T
        counts = (last - first) % len(rays)
        wall = np.arange(len(ends)).repeat(counts)
        ray = order[(np.arange(counts.sum()) + (first + counts - counts.cumsum())[wall]) % len(rays)]
        start, direction = ends[wall, 0], (ends[:, 1] - ends[:, 0])[wall]
        distance = (start.conj() * direction).imag / (flat[ray].conj() * direction).imag
        hit = origin[2] + distance * rays[ray, 2] < heights[wall]

        ranges = origin[2] / np.maximum(-rays[:, 2], 1e-9)
        np.minimum.at(ranges, ray[hit], distance[hit])
        return ranges
