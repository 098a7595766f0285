"""Vertex ids that are GTSAM symbols: a letter for each robot, and that robot's count of its poses."""

from collections.abc import Iterable
from string import ascii_letters

_LETTERS = frozenset(ascii_letters.encode())


def split_symbol(key: int) -> tuple[str, int]:
    """The letter of a `Symbol`, or both of a `LabeledSymbol`, and its index. A plain id has no letter."""
    letter, label = key >> 56, key >> 48 & 0xFF
    if letter not in _LETTERS:
        return "", key
    if label in _LETTERS:
        return chr(letter) + chr(label), key % 2**48
    return chr(letter), key % 2**56


def key_text(key: int) -> str:
    """Such as `b12`, or `12`."""
    robot, index = split_symbol(key)
    return f"{robot}{index}"


def keys_by_robot(keys: Iterable[int]) -> dict[str, list[int]]:
    robots: dict[str, list[int]] = {}
    for key in keys:
        robots.setdefault(split_symbol(key)[0], []).append(key)
    return robots


def stand_in_times(keys: Iterable[int]) -> dict[int, int]:
    """For poses with no times: numbers that still differ when a program reads them as floats, as symbols do not.

    A plain id stands as it is, and a symbol gives its index. Each further robot's begin at a round number.
    """
    times: dict[int, int] = {}
    robots = list(keys_by_robot(keys).values())
    for own in robots:
        indices = [split_symbol(key)[1] for key in own]
        least = min(indices) if len(set(map(float, indices))) < len(own) else 0
        times |= {key: index - least for key, index in zip(own, indices, strict=True)}
    stride = 10 ** len(str(max(times.values(), default=0)))
    return {key: number * stride + times[key] for number, own in enumerate(robots) for key in own}
