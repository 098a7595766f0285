"""Pickles the solver's state as it stands, whatever its fields. Only what pickle gets wrong is dealt with here."""

import itertools
import pickle
import sys
from collections.abc import Iterator
from enum import Enum
from types import FunctionType, ModuleType
from typing import IO, Any

import gtsam

from risam_ros.solver import recipes

PACKAGES = "solver", "mapping"
"""Those whose code makes the state."""


class StatePickler(pickle.Pickler):
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file, 5)
        self._constants = dict(_constants())

    def reducer_override(self, item: Any) -> Any:
        # A module's constant goes by its name. The code may test it with `is`, and it may hold a lambda.
        if where := self._constants.get(id(item)):
            return _constant, where
        if type(item) is gtsam.CustomFactor:
            return recipes.reduced(item)
        if type(item) is itertools.count:  # Python 3.14 no longer pickles one.
            return itertools.count, tuple(map(int, repr(item).removeprefix("count(").rstrip(")").split(",")))
        return NotImplemented


def _constants() -> Iterator[tuple[int, tuple[str, str, int | None]]]:
    prefixes = tuple(f"risam_ros.{package}." for package in PACKAGES)
    for module_name, module in list(sys.modules.items()):
        for name, value in vars(module).items() if module_name.startswith(prefixes) else ():
            if name.isupper():
                for index, item in [(None, value), *(enumerate(value) if type(value) in (tuple, list) else ())]:
                    if not isinstance(item, type | FunctionType | ModuleType | Enum):
                        yield id(item), (module_name, name, index)


def _constant(module: str, name: str, index: int | None) -> Any:
    value = getattr(__import__(module, fromlist=[name]), name)
    return value if index is None else value[index]
