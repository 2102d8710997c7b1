"""Cells as numbers: decimal marks, thousands separators, and what stands for a missing value."""

import re
from collections.abc import Collection

import numpy as np

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "<na>"})
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = {  # by decimal mark
    ".": re.compile(r"[+-]?[1-9][0-9]{0,2}([, '][0-9]{3})+(\.[0-9]*)?"),
    ",": re.compile(r"[+-]?[1-9][0-9]{0,2}([. '][0-9]{3})+(,[0-9]*)?"),
}
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_ERROR = re.compile(r"#{3,}|#[A-ZÀ-Ý][A-ZÀ-Ý/0_]+[!?]|Err:[0-9]{3}")


def is_number(text: str) -> bool:
    """Whether a cell is a number, with a decimal point or comma."""
    return bool(_NUMBER.fullmatch(text.replace(",", ".")))


def is_error(text: str) -> bool:
    """Whether a cell is what a spreadsheet shows in place of a value, such as #DIV/0! or ####."""
    return bool(_ERROR.fullmatch(text))


def is_missing(text: str) -> bool:
    """Whether a covariate's cell holds no value."""
    return text.lower() in MISSING or text == "." or is_error(text)


def parse(texts: Collection[str], decimal: str | None) -> np.ndarray:
    """The number in each of a column's cells, or NaN. Without a `decimal` mark, the one that reads more is taken."""
    if decimal is not None:
        return _parse(texts, decimal)
    with_point = _parse(texts, ".")
    if not any("," in text or text.count(".") > 1 for text in texts):
        return with_point
    with_comma = _parse(texts, ",")
    gained = np.isnan(with_point).sum() - np.isnan(with_comma).sum()
    has_points = any("." in text and text != "." for text in texts)
    return with_comma if gained > 0 or (gained == 0 and not has_points) else with_point


def in_doubt(texts: Collection[str]) -> str | None:
    """A cell such as 1,250, if nothing else in the column shows whether its mark is a decimal one."""
    marked = [text for text in texts if re.search(r"[0-9][.,][0-9]", text)]
    one_kind = len({text[-4:-3] for text in marked}) == 1
    return marked[0] if one_kind and all(map(_EITHER.fullmatch, marked)) else None


def looks_like_a_value(text: str) -> bool:
    """Whether this text would be read as a number or as missing, once any apostrophes before it are gone."""
    bare = text.lstrip("'")
    return is_missing(bare) or not np.isnan(parse([bare], None)[0])


def _parse(texts: Collection[str], decimal: str) -> np.ndarray:
    values, other = np.full(len(texts), np.nan), "," if decimal == "." else "."
    for k, text in enumerate(texts):
        plain = text.replace(decimal, ".")
        if other not in text and _NUMBER.fullmatch(plain):
            values[k] = float(plain)
        elif _GROUPED[decimal].fullmatch(text):
            values[k] = float(re.sub(rf"[{other} ']", "", text).replace(decimal, "."))
    return np.where(np.isinf(values), np.nan, values)
