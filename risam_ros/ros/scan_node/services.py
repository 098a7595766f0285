"""`save` and `reset`, under the back end's name. Each calls the back end's own, and does the same for the scans."""

import concurrent.futures
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from std_srvs.srv import Trigger

from risam_ros import RisamError
from risam_ros.formats.output.map_directory import TRAJECTORY, write_together
from risam_ros.formats.scans.map_files import scan_writers
from risam_ros.frontend.grid import grid_of
from risam_ros.frontend.scan_map import ScanMap
from risam_ros.frontend.settings import ScanSettings
from risam_ros.mapping import Settings
from risam_ros.ros.node.services import Waiter, directory_beneath
from risam_ros.srv import Save

from .back_end import SERVICES, BackEnd
from .pipeline import Pipeline
from .tasks import MappingTask

_NOT_UP = "there is no map yet: no scan has been used, or the back end is still starting"


class ScanServices:
    def __init__(
        self,
        node: Node,
        name: str,
        settings: tuple[ScanSettings, Settings],
        pipeline: Pipeline,
        task: MappingTask,
        back_end: BackEnd,
    ) -> None:
        (self._scans, self._settings), self._pipeline, self._task, self._back_end = settings, pipeline, task, back_end
        self._waiter, self._writer = Waiter(), concurrent.futures.ThreadPoolExecutor(1)
        self.is_resetting = False
        """Nothing may be sent meanwhile, so that both ends begin the new map with the same scan."""
        group = ReentrantCallbackGroup()
        self._save_graph = node.create_client(Save, f"{name}/{SERVICES['save']}", callback_group=group)
        self._reset_graph = node.create_client(Trigger, f"{name}/{SERVICES['reset']}", callback_group=group)
        node.create_service(Save, f"{name}/save", self._save, callback_group=group)
        node.create_service(Trigger, f"{name}/reset", self._reset, callback_group=group)

    def tick(self) -> None:
        self._waiter.tick()

    def close(self) -> None:
        self._writer.shutdown()

    async def _save(self, request: Any, response: Any) -> Any:
        scan_map = await self._waiter.after(self._pipeline.call(self._task.scan_map))
        if scan_map is None or not self._save_graph.service_is_ready():
            return Save.Response(success=False, message=_NOT_UP)
        self._back_end.flush()
        response = await self._save_graph.call_async(request)
        if response.success:
            directory = directory_beneath(self._settings.save_directory, request.path)
            failure = await self._waiter.after(self._writer.submit(self._write, directory, scan_map))
            response.success = not failure
            response.message += (
                f", but its grid and scans were not written: {failure}" if failure else ", with its grid"
            )
        return response

    async def _reset(self, request: Any, response: Any) -> Any:
        if not self._reset_graph.service_is_ready():
            return Trigger.Response(success=False, message=_NOT_UP)

        def begin_anew() -> None:
            self._task.reset()
            self._back_end.discard()

        self.is_resetting = True
        try:
            await self._waiter.after(self._pipeline.call(begin_anew))
            return await self._reset_graph.call_async(request)
        finally:
            self.is_resetting = False

    def _write(self, directory: Path, scan_map: ScanMap) -> str:
        """At the poses that were just saved, since the published path may be older, or thinned."""
        try:
            rows = [line.split() for line in (directory / TRAJECTORY).read_text().splitlines()]
            stamps_ns = np.array([int(Decimal(row[0]).scaleb(9)) for row in rows], np.int64)
            scan_map.correct(stamps_ns, np.array([row[1:] for row in rows], float))
            write_together(directory, scan_writers(scan_map, grid_of(scan_map, self._scans), self._scans.cloud_name))
        except (RisamError, OSError) as error:
            return str(error)
        return ""
