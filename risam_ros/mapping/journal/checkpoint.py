"""The solver's state after some of a journal's records, kept beside the journal so that a restart need not solve them.

It is only a cache. The file is a signature, a header and a pickle. Unpickling can run any code, so nothing is unpickled
unless it bears the signature of a secret that stays in this user's ROS home. A journal from elsewhere is solved again.
"""

import hashlib
import hmac
import os
import pickle
import secrets
import struct
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import gtsam
import numpy as np
import scipy

import risam_ros

from .pickling import PACKAGES, StatePickler
from .stored_map import StoredMap

_BYTES = 32
"""Of the secret, and of the signature."""
_HEADER = struct.Struct("<32s3q")
"""The digest of the code, and the journal's `first_seq`, `last_seq` and `crc_sum`."""


class UnusableCheckpointError(Exception):
    """Says why, as the end of a sentence about the checkpoint."""


class Checkpoint:
    def __init__(self, journal: Path) -> None:
        self.path, self._draft = Path(f"{journal}-checkpoint"), Path(f"{journal}-checkpoint-new")
        self._code = _code_digest()  # Now, since an upgrade may replace the files under a running node.

    def load(self, stored: StoredMap) -> tuple[Any, StoredMap] | None:
        """The state, and the rows of `stored` that came after it. None if there is no checkpoint."""
        try:
            with self.path.open("rb") as file:
                last_seq = self._check(file, stored)
                return pickle.load(file), stored.after(last_seq)
        except FileNotFoundError:
            return None
        except UnusableCheckpointError:
            raise
        except Exception as error:  # Unpickling can raise anything.
            raise UnusableCheckpointError(f"cannot be read ({type(error).__name__}: {error})") from error

    def save(self, state: Any, stored: StoredMap) -> None:
        """`state` must follow from all of `stored` and nothing else. A kill meanwhile leaves the last checkpoint."""
        try:
            secret = _secret() or _new_secret()
            self._draft.unlink(missing_ok=True)
            with open(os.open(self._draft, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o644), "w+b") as file:
                file.write(bytes(_BYTES) + _HEADER.pack(self._code, stored.first_seq, stored.last_seq, stored.crc_sum))
                StatePickler(file).dump(state)
                signature = _signature(file, secret)
                file.seek(0)
                file.write(signature)
            self._draft.replace(self.path)
        except (OSError, TypeError, AttributeError, RuntimeError, pickle.PicklingError) as error:
            with suppress(OSError):
                self._draft.unlink()
            raise UnusableCheckpointError(f"cannot be written ({error})") from error

    def discard(self) -> None:
        with suppress(OSError):
            self.path.unlink()

    def _check(self, file: IO[bytes], stored: StoredMap) -> int:
        """Returns the last row that it covers, and leaves the file at the pickle."""
        signature, secret = file.read(_BYTES), _secret()
        # Whoever else can write to the file could change it once it has been checked.
        status = os.fstat(file.fileno())
        is_ours = status.st_uid == os.geteuid() and not status.st_mode & 0o022
        if not (is_ours and secret and hmac.compare_digest(signature, _signature(file, secret))):
            raise UnusableCheckpointError("is damaged, or is not this user's own on this machine")
        file.seek(_BYTES)
        code, first_seq, last_seq, crc_sum = _HEADER.unpack(file.read(_HEADER.size))
        if code != self._code:
            raise UnusableCheckpointError("is of another release of risam_ros or its libraries")
        if first_seq != stored.first_seq or last_seq > stored.last_seq or stored.crc_sum_until(last_seq) != crc_sum:
            raise UnusableCheckpointError("is of other records")
        return int(last_seq)


def _signature(file: IO[bytes], secret: bytes) -> bytes:
    file.seek(_BYTES)
    signer = hmac.new(secret, digestmod="sha256")
    while block := file.read(1 << 20):
        signer.update(block)
    return signer.digest()


def _secret_path() -> Path:
    return Path(os.environ.get("ROS_HOME") or "~/.ros").expanduser() / "risam_checkpoint_key"


def _secret() -> bytes | None:
    with suppress(FileNotFoundError):
        if len(secret := _secret_path().read_bytes()) == _BYTES:
            return secret
    return None


def _new_secret() -> bytes:
    path, secret = _secret_path(), secrets.token_bytes(_BYTES)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(secret)
    return secret


def _code_digest() -> bytes:
    """Of all that the state depends on. GTSAM's version is not always known, so its library's size stands for it."""
    libraries = sys.version, np.__version__, scipy.__version__, os.path.getsize(gtsam.gtsam.__file__)
    digest, root = hashlib.sha256(repr((risam_ros.__version__, libraries)).encode()), Path(__file__).parents[2]
    for path in sorted(path for package in PACKAGES for path in (root / package).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()
