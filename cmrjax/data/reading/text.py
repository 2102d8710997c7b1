"""From bytes on disk to clean text."""

import codecs
import re
import unicodedata
from pathlib import Path

from cmrjax._errors import InputError
from cmrjax._files import PathLike
from cmrjax.data import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FULL_WIDTH = {point: point - 0xFEE0 for point in range(0xFF01, 0xFF5F)}
_TYPOGRAPHY = {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": "", "\x0c": "", "\x1a": ""}


def load(path: PathLike) -> bytes:
    """A file's bytes."""
    try:
        file = Path(path).expanduser()
        limits.check("bytes", file.stat().st_size)
        return file.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {str(path)!r} (the working folder is {Path.cwd()}).") from None
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from None


def is_workbook(content: bytes) -> bool:
    """Whether these are the bytes of an .xlsx or .xls file."""
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def tidy(text: str) -> str:
    """Replace the invisible and typographic characters that editors slip in."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_FULL_WIDTH)
    for odd, plain in _TYPOGRAPHY.items():
        text = text.replace(odd, plain)
    return text


def decode(content: bytes) -> str:
    """Text with LF line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    names = [name for mark, name in _MARKS if content.startswith(mark)][:1]
    head = content[:2000]
    if not names and head.count(0) > len(head) / 4:
        names = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for name in names or ["utf-8", "cp1252"]:
        try:
            text = tidy(content.decode(name)).rstrip("\x00").replace("\r\r\n", "\n")
        except UnicodeDecodeError as error:
            if name == "utf-8" and not content.decode(name, "ignore").isascii():
                line = content.count(b"\n", 0, error.start) + 1
                raise InputError(f"line {line} is not UTF-8, as other text here is. Save the file as UTF-8.") from None
            continue
        if not re.search(r"[\x00-\x08\x0e-\x19]", text):
            text = text.replace("\r\n", "\n").replace("\r", "\n")
            limits.check("rows", text.count("\n") - 1000)
            return text
    raise InputError("This is neither a workbook nor text in UTF-8, UTF-16 or Windows-1252. Save it again as UTF-8.")


def without_comments(text: str) -> tuple[str, dict[int, str]]:
    """Blank out /* comments */, keeping line numbers. Also returns the one-line comments by line."""
    pieces, comments, at, line = list[str](), dict[int, str](), 0, 1
    while (start := text.find("/*", at)) >= 0:
        line += text.count("\n", at, start)
        end = text.find("*/", start + 2)
        if end < 0:
            raise InputError(f"The comment that opens on line {line} never closes. Add */ at its end.")
        breaks = text.count("\n", start, end)
        if not breaks:
            comments.setdefault(line, " ".join(text[start + 2 : end].split()))
        pieces += [text[at:start], " " + "\n" * breaks]
        at, line = end + 2, line + breaks
    return "".join([*pieces, text[at:]]), comments
