"""Lets a factor that calls Python be pickled: as the function that made it, and that function's arguments."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

_Maker = TypeVar("_Maker", bound=Callable[..., Any])
_recipes: "WeakKeyDictionary[Any, tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]]" = WeakKeyDictionary()


def recipe(make: _Maker) -> _Maker:
    """Marks a function of a module that returns a `gtsam.CustomFactor`. Its arguments must not be changed later."""

    @wraps(make)
    def remembered(*args: Any, **kwargs: Any) -> Any:
        factor = make(*args, **kwargs)
        _recipes[factor] = remembered, args, kwargs
        return factor

    return remembered  # type: ignore[return-value]


def reduced(factor: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """As `__reduce__` would have it."""
    if factor not in _recipes:
        raise TypeError("a CustomFactor can be pickled only if the function that made it is marked with @recipe")
    return _follow, _recipes[factor]


def _follow(make: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    return make(*args, **kwargs)
