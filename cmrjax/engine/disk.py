"""Compiled code kept between processes. Whatever goes wrong here only costs the time to compile again."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from cmrjax._files import write_bytes

_MEGABYTES = 500


def folder() -> Path | None:
    """The cache's folder, or None if it is off, unusable, or open to other users (its entries are run as code)."""
    setting = os.environ.get("CMRJAX_CACHE", "")
    if setting.lower() in ("off", "0", "false", "none"):
        return None
    from platformdirs import user_cache_path

    with suppress(OSError, RuntimeError):
        path = (Path(setting).expanduser() if setting else user_cache_path("cmrjax")) / "compiled"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
        if not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
            return path
    return None


def load(key: str) -> bytes | None:
    """An entry, if it is there and whole."""
    if (path := folder()) is not None:
        with suppress(OSError):
            stored = (path / f"{key}.bin").read_bytes()
            if stored[:32] == _checksum(key, stored[32:]):
                with suppress(OSError):
                    os.utime(path / f"{key}.bin")
                return stored[32:]
    return None


def store(key: str, content: bytes) -> None:
    """Add an entry atomically, then remove those least recently used until the cache fits its size."""
    if (path := folder()) is None:
        return
    with suppress(OSError, ValueError):
        write_bytes(path / f"{key}.bin", _checksum(key, content) + content)
        room = float(os.environ.get("CMRJAX_CACHE_MB", _MEGABYTES)) * 1e6
        entries = [(entry.stat(), entry) for entry in path.iterdir() if entry.suffix in (".bin", ".part")]
        for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            if (room := room - status.st_size) < 0:
                entry.unlink(missing_ok=True)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
