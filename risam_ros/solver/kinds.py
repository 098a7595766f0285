"""The type of each variable, for the input checks."""

from collections.abc import Callable

import numpy as np

_REMEMBERED = 8192


class Kinds(dict[int, type | None]):
    """Gives None for a key that no variable has. It holds only the latest, and asks the engine about the rest."""

    def __init__(self, ask: Callable[[int], type | None]) -> None:
        self._ask, self._has_forgotten = ask, False

    def __missing__(self, key: int) -> type | None:
        if self._has_forgotten and isinstance(key, int | np.integer) and 0 <= key < 2**64:
            return self._ask(int(key))
        return None

    def make_room(self) -> None:
        """Call this only when the engine has every variable."""
        if len(self) > _REMEMBERED:
            self.clear()
            self._has_forgotten = True
