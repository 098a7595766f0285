"""What to tell the user when a journal cannot be read or written."""

import shutil
from contextlib import suppress
from pathlib import Path

from risam_ros.mapping.model.errors import JournalError
from risam_ros.solver.compat import sqlite_error_name

UNTOUCHED = "It has not been changed; move it away or name another journal"


def damaged(path: Path, why: object) -> JournalError:
    return JournalError(f"journal {path} is damaged ({why}). {UNTOUCHED}")


def explained(path: Path, error: Exception) -> JournalError:
    name = sqlite_error_name(error)
    if name.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
        free = ""
        with suppress(OSError):
            free = f", with {shutil.disk_usage(path.parent).free / 1e6:.0f} MB free"
        return JournalError(f"journal {path} cannot be written: the disk is full or failing ({error}{free})")
    if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
        return JournalError(f"journal {path} is locked by another program")
    if name.startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_PERM")):
        return JournalError(f"journal {path} cannot be opened ({error}); check its permissions and its directory's")
    return damaged(path, error)
