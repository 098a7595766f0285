"""The results of trials, and the directory that keeps them from one run to the next."""

import csv
import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any

from risam_ros.formats import FileError


@dataclass(frozen=True)
class Result:
    """One row of results.csv. Where the method failed, the figures are NaN."""

    experiment: str
    data: str
    digest: str
    poses: int
    false_loops: str
    setting: str
    seed: int
    method: str
    iprecision: float = math.nan
    irecall: float = math.nan
    iate_m: float = math.nan
    final_ate_m: float = math.nan
    seconds: float = math.nan
    median_ms: float = math.nan
    p99_ms: float = math.nan
    worst_ms: float = math.nan

    @property
    def trial(self) -> tuple[Any, ...]:
        """What tells its trial from every other."""
        return (self.experiment, *self.world, self.setting, self.seed, self.method)

    @property
    def world(self) -> tuple[str, str, int, str]:
        return self.data, self.digest, self.poses, self.false_loops

    @property
    def failed(self) -> bool:
        return not math.isfinite(self.iate_m)


_COLUMNS = [field.name for field in fields(Result)]


class ResultStore:
    """Each file is replaced in one step, so an interruption loses only the trials that were running."""

    def __init__(self, directory: Path) -> None:
        self.directory, self.path = directory, directory / "results.csv"
        try:
            directory.mkdir(parents=True, exist_ok=True)
            self.results = {result.trial: result for result in self._read()} if self.path.exists() else {}
        except (OSError, UnicodeError, csv.Error) as error:
            raise FileError.at(directory, f"cannot keep results there: {error}") from None

    def add(self, result: Result, seconds: Sequence[float] = ()) -> None:
        """Keep a result, in place of any earlier one of its trial, and the time of each of its updates."""
        if seconds:
            _write(self._updates_path(result), ["seconds"], ([f"{each:.7f}"] for each in seconds))
        self.results[result.trial] = result
        _write(self.path, _COLUMNS, (astuple(each) for each in self.results.values()))

    def seconds(self, result: Result) -> list[float]:
        """The time of each update, or nothing if that was not kept."""
        try:
            return [float(line) for line in self._updates_path(result).read_text().split()[1:]]
        except (OSError, ValueError):
            return []

    def _updates_path(self, result: Result) -> Path:
        name = hashlib.sha256(repr(result.trial).encode()).hexdigest()[:8]
        return self.directory / "updates" / f"{result.data}-{result.method}-{name}.csv"

    def _read(self) -> Iterable[Result]:
        with self.path.open(newline="", encoding="utf-8-sig") as file:
            separator = max(",;\t", key=file.read(4096).lstrip().partition("\n")[0].count)
            file.seek(0)
            reader = csv.reader(file, delimiter=separator, skipinitialspace=True)
            rows = filter(any, ([" ".join(cell.split()) for cell in row] for row in reader))
            if next(rows, None) != _COLUMNS:
                raise FileError.at(self.path, "these are not the columns of a benchmark: name another directory", 1)
            for row in rows:
                try:
                    parsers: list[Any] = [field.type for field in fields(Result)]
                    yield Result(*(parse(cell) for parse, cell in zip(parsers, row, strict=True)))
                except ValueError:
                    cause = "this row is damaged: delete it, and its trial will be run again"
                    raise FileError.at(self.path, cause, reader.line_num) from None


def _write(path: Path, header: list[str], rows: Iterable[Sequence[Any]]) -> None:
    draft = path.with_suffix(".part")
    try:
        path.parent.mkdir(exist_ok=True)
        with draft.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([header, *rows])
        draft.replace(path)
    except OSError as error:
        raise FileError.at(path, f"cannot be written: {error.strerror}") from None
