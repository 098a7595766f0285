"""~/save, ~/reset and ~/override_loop. Each answers once its effect is on disk, and holds nothing up meanwhile."""

import concurrent.futures
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

from risam_ros import InvalidParameterError, RisamError
from risam_ros.mapping import Settings
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.ros.worker.supervisor import Supervisor
from risam_ros.srv import OverrideLoop, Save

from .journal_writer import JournalWriter


def directory_beneath(root: str, path: str) -> Path:
    """`path` within `root`. Links are followed before the check, so that none can lead outside."""
    if not root:
        raise InvalidParameterError("saving is turned off: the save_directory parameter is empty")
    try:
        base = Path(root).expanduser().resolve()
        directory = (base / path).resolve()
    except (OSError, RuntimeError, ValueError) as error:
        raise InvalidParameterError(f"{path!r} is no usable path: {error}") from error
    if not directory.is_relative_to(base):
        raise InvalidParameterError(f"{path!r} is outside save_directory ({base}); nothing was written")
    return directory


class Waiter:
    """Lets a service await work that another thread does."""

    def __init__(self) -> None:
        self._awaited: list[tuple[concurrent.futures.Future[Any], Future]] = []

    def after(self, work: concurrent.futures.Future[Any]) -> Future:
        self._awaited.append((work, Future()))
        return self._awaited[-1][1]

    def tick(self) -> None:
        """Wake, in the executor's thread, the services whose work is finished."""
        for pair in [pair for pair in self._awaited if pair[0].done()]:
            self._awaited.remove(pair)
            pair[1].set_result(pair[0].result())


class Services:
    def __init__(
        self,
        node: Node,
        settings: Settings,
        builder: GraphBuilder,
        journal_writer: JournalWriter,
        supervisor: Supervisor,
        dispatch: Callable[[], None],
    ) -> None:
        self._settings, self._builder, self._journal_writer, self._supervisor = (
            settings,
            builder,
            journal_writer,
            supervisor,
        )
        self._dispatch, self._logger = dispatch, node.get_logger()
        self._waiter = Waiter()
        # In the node's default group, a waiting service would keep every other callback out.
        group = ReentrantCallbackGroup()
        node.create_service(Save, "~/save", self._save, callback_group=group)
        node.create_service(Trigger, "~/reset", self._reset, callback_group=group)
        node.create_service(OverrideLoop, "~/override_loop", self._override, callback_group=group)

    def tick(self) -> None:
        self._waiter.tick()

    async def _save(self, request: Any, response: Any) -> Any:
        try:
            directory = directory_beneath(self._settings.save_directory, request.path)
        except RisamError as error:
            return self._answer(response, False, str(error))
        self._builder.attach_due()
        self._dispatch()
        await self._waiter.after(self._journal_writer.flushed())
        saved = await self._waiter.after(self._supervisor.save(directory, list(self._builder.turned_away)))
        return self._answer(response, saved.success, saved.message)

    async def _reset(self, _: Any, response: Any) -> Any:
        self._builder.reset("reset")
        kept = "; the old one stays in the journal" if self._settings.journal else ""
        return await self._once_journalled(response, f"began a new map{kept}")

    async def _override(self, request: Any, response: Any) -> Any:
        try:
            self._builder.override(request.id, None if request.release else request.accept)
        except RisamError as error:
            return self._answer(response, False, str(error))
        how = "is judged again" if request.release else "is forced in" if request.accept else "is forced out"
        return await self._once_journalled(response, f"id {request.id} {how}")

    async def _once_journalled(self, response: Any, message: str) -> Any:
        self._dispatch()
        await self._waiter.after(self._journal_writer.flushed())
        caveat = f", but {self._journal_writer.failure}" if self._journal_writer.failure else ""
        return self._answer(response, True, message + caveat)

    def _answer(self, response: Any, success: bool, message: str) -> Any:
        self._logger.info(message if success else f"request refused: {message}")
        response.success, response.message = success, message
        return response
