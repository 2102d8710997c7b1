"""From bytes on disk to clean text."""

import codecs
import re
import unicodedata
from pathlib import Path

from cmrjax._errors import InputError, warn
from cmrjax._files import PathLike
from cmrjax.data import limits
from cmrjax.data.reading import sizes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NAME_IT = "Name the file's encoding, as in encoding='cp1251' or 'shift_jis', or save it again as UTF-8."
# Western European text hardly ever has three accents in a row, or signs and accents by turns.
_GARBLED = re.compile(r"[^\x00-\x7f\xa0]{3,}|[^\x00-\x7f\w\s][!-~]?[^\x00-\x7f\s][!-~]?[^\x00-\x7f\s]")
_FULL_WIDTH = {point: point - 0xFEE0 for point in range(0xFF01, 0xFF5F)}
_TYPOGRAPHY = {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": "", "\x0c": "", "\x1a": ""}


def load(path: PathLike) -> bytes:
    """A file's bytes."""
    try:
        file = Path(path).expanduser()
        limits.check("bytes", size := file.stat().st_size)
        if size > sizes.SMALL:
            sizes.check(file)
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


def decode(content: bytes, encoding: str | None = None) -> str:
    """Text with LF line ends, from the `encoding` named, or else from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    text = tidy(_detected(content) if encoding is None else _named(content, encoding)).rstrip("\x00")
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise InputError(f"This is neither a workbook nor text in {encoding or 'a usual encoding'}. {_NAME_IT}")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _named(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except (LookupError, TypeError):
        raise InputError(f"Unknown encoding {encoding!r}. Give a name such as 'utf-8', 'cp1251' or 'gbk'.") from None
    except UnicodeError as error:
        raise InputError(f"line {_line_of(content, error)} is not {encoding}. {_NAME_IT}") from None


def _detected(content: bytes) -> str:
    names, head = [name for mark, name in _MARKS if content.startswith(mark)], content[:2000]
    if not names and head.count(0) > len(head) / 4:
        names = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    if names:
        return _named(content, names[0])
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError as error:
        if not content.decode("utf-8", "ignore").isascii():
            raise InputError(
                f"line {_line_of(content, error)} is not UTF-8, as other text here is. {_NAME_IT}"
            ) from None
    try:
        text = content.decode("cp1252")
    except UnicodeDecodeError as error:
        raise InputError(f"line {_line_of(content, error)} is neither UTF-8 nor Windows-1252. {_NAME_IT}") from None
    if garbled := _GARBLED.search(text):
        line = text.count("\n", 0, garbled.start()) + 1
        warn(f"The file was read as Windows-1252, which makes {garbled[0][:12]!r} of line {line}. {_NAME_IT}")
    return text


def _line_of(content: bytes, error: UnicodeError) -> int:
    return content.count(b"\n", 0, getattr(error, "start", 0)) + 1


def without_comments(text: str) -> tuple[str, dict[int, str]]:
    """Blank out /* comments */, keeping line numbers. Also returns the one-line comments by line."""
    pieces, comments, at, line = list[str](), dict[int, str](), 0, 1
    while (start := _next_comment(text, at)) >= 0:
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


def _next_comment(text: str, at: int) -> int:
    """Where the next comment opens, or -1. The /* in a path such as photos/*.jpg opens none."""
    while (start := text.find("/*", at)) > 0:
        before, rest = text[start - 1], text[start + 2 : start + 1000].partition("\n")[0]
        is_pattern = re.match(r"\.\w|[\w*-]*/(?<!\*/)|\*?/", rest) is not None
        left_open = "*/" not in rest and (before.isalpha() or not rest[:1].isspace())
        if before.isspace() or before in ";/" or not (is_pattern or left_open):
            break
        at = start + 2
    return start
