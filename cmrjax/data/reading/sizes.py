"""Refusing a text file that is past the limits, before it is read into memory."""

import re
from pathlib import Path
from statistics import median

from cmrjax.data import limits

SMALL = 10_000_000  # bytes; no smaller file can hold too many rows or cells
_CHUNK = 1 << 24
_SAMPLE = 1_000_000
_MOST_TITLES = 1000


def check(file: Path) -> None:
    """Count the lines, and judge the cells in each from the first ones."""
    with file.open("rb") as stream:
        chunk = head = stream.read(_CHUNK)
        if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return
        ending = b"\n" if b"\n" in head else b"\r"
        breaks, tail = 0, b""
        while chunk:
            breaks += chunk.count(ending)
            tail, chunk = (tail + chunk[-_SAMPLE:])[-_SAMPLE:], stream.read(_CHUNK)
    lines = head[:_SAMPLE].replace(b"\x00", b"").split(ending)[:-1]
    filled = [line for line in lines if line.strip()]
    if not filled:
        return
    tail = tail.replace(b"\x00", b"")
    rows = breaks + 1 - tail[len(tail.rstrip()) :].count(ending) - _titles(lines, filled[-1])
    rows = round(rows * len(filled) / len(lines)) if len(lines) - len(filled) > len(lines) / 10 else rows
    limits.check("rows", rows)
    words = [re.split(rb"[,;|\t]| +", line.strip().rstrip(b";")) for line in filled[-50:]]
    limits.check("cells of a table", rows * median(map(len, words)))
    codes = [max((len(word) for word in row if re.fullmatch(rb"[0-9A-Z.]+", word)), default=0) for row in words]
    limits.check("cells of data", rows * median(codes))


def _titles(lines: list[bytes], record: bytes) -> int:
    """The lines before the first that is built as this record is, of digits, letters and signs."""

    def shape(line: bytes) -> bytes:
        return re.sub(rb"[A-Za-z]+", b"a", re.sub(rb"[-0-9.]+", b"0", line.strip()))

    shapes = [shape(line) for line in lines[:_MOST_TITLES]]
    return shapes.index(shape(record)) if shape(record) in shapes else _MOST_TITLES
