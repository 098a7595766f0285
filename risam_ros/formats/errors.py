"""The error for a file that cannot be read or written."""

from os import PathLike

from risam_ros.solver import RisamError


class FileError(RisamError):
    """A file cannot be read, understood or written. The message is `path:line: cause`."""

    @classmethod
    def at(cls, path: str | PathLike[str], cause: str, line: int = 0) -> "FileError":
        return cls(f"{path}:{line}: {cause}" if line else f"{path}: {cause}")
