"""Writing files so that a failure never destroys what was there."""

import errno
import os
import re
import stat
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from cmrjax._errors import InputError

PathLike = str | os.PathLike[str]
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def check_writable(path: PathLike) -> Path:
    """The file that writing to `path` would make or replace, if that can be done."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise PermissionError(errno.EACCES, "The file is read-only. Choose another name", str(path))
    if not os.access(target if target.exists() and not target.is_file() else target.parent, os.W_OK):
        raise PermissionError(errno.EACCES, "Its folder is read-only. Choose another", str(path))
    return target


def write_bytes(path: PathLike, content: bytes | memoryview) -> None:
    """Write a scratch file beside `path`, and move it into place once it is whole, with the old file's permissions."""
    target = check_writable(path)
    if target.exists() and not target.is_file():  # a pipe or a device, which must stay one
        target.write_bytes(content)
        return
    scratch, old = target.with_name(f".{uuid.uuid4().hex}.part"), target.stat() if target.exists() else None
    try:
        scratch.touch(0o666 if old is None else 0o600)
        with scratch.open("wb") as stream:
            stream.write(content)
            if old is not None:
                stream.flush()
                os.fsync(stream.fileno())  # the old file goes only when the new one is on the disk
        if old is not None:
            with suppress(OSError, AttributeError):  # not everyone may, and Windows has no owners
                os.chown(scratch, old.st_uid, old.st_gid)
            scratch.chmod(stat.S_IMODE(old.st_mode))
        os.replace(scratch, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text as `write_bytes` does."""
    write_bytes(path, text.encode("utf-8"))


def defuse(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + cell if isinstance(cell, str) and _FORMULA.match(cell) else cell


def restore(cell: str) -> str:
    """Undo `defuse`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def csv_text(frame: Any, separator: str = ",") -> str:
    """A DataFrame's columns as delimited text in which users' text stays text."""
    safe = frame.rename(columns=defuse)
    for name in safe.columns:
        if safe[name].dtype.kind not in "fiub":
            safe[name] = safe[name].astype(object).map(defuse)
    return str(safe.to_csv(sep=separator, index=False, lineterminator="\n", na_rep="NA"))
