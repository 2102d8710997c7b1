"""Tables with a row for each animal and survey, in which a column says whether the animal was met."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, listing, warn
from cmrjax.data.events import code_of
from cmrjax.data.reading.cells import Cells
from cmrjax.data.reading.numbers import is_missing, is_number
from cmrjax.data.reading.parsed import Options

_MET = "(re)?(detected|seen|caught|captured|observed|sighted|encountered|found|present|trapped|located|heard)"
_YES, _NO = re.compile(r"1|t|y|yes|ja|oui|s[ií]|x"), re.compile(r"0|f|n|no|nein|non?")
_WAS_MET = re.compile(rf"{_MET}|hit")
_WAS_NOT = re.compile(rf"(not?|non|un)[ _.-]?({_MET}|detection|capture|sighting)|absent|miss(ed)?|nd")
_NAME = re.compile(
    r"(?i)(is|was)?[ _.]?((re)?(sighted|seen)|detect(ed|ions?)?|det|caught|captured|observed|encounter(ed)?"
    r"|presen(t|ce)|found)\??"
)
_PLACE = re.compile(r"(?i).*(site|state|location|place|area|colony|trap|station|plot|observer).*")
MET, NOT_MET, NOT_SURVEYED = 1, 0, -1


class Rows(NamedTuple):
    """Each row's animal and occasion, numbered from 0."""

    animal: np.ndarray
    time: np.ndarray

    def first(self) -> np.ndarray:
        """Which rows are on their animal's first occasion."""
        return np.asarray(self.time == pd.Series(self.time).groupby(self.animal).transform("min"))

    def unbroken(self) -> bool:
        """Whether every animal has a row on every occasion from its first to the study's last."""
        times = pd.Series(np.unique(self.time, return_inverse=True)[1])
        by_animal = times.groupby(self.animal)
        return bool((by_animal.nunique() == times.max() + 1 - by_animal.min()).all())


def find(cells: Cells, others: list[int], rows: Rows, options: Options) -> int | None:
    """The column of outcomes among the `others`, if there is one. Warns of a column that may be it."""
    if options.detected is not None:
        if options.detected is False:
            return None
        if isinstance(options.detected, Mapping) and len(options.detected) != 1:
            raise InputError("detected takes a column, or one with the values that mean met: {'status': ['alive']}.")
        key = next(iter(options.detected)) if isinstance(options.detected, Mapping) else options.detected
        return cells.find(key, "detected")
    others = [k for k in others if cells.names and cells.names[k] not in options.covariates]
    certain = [k for k in others if _is_certainly_outcome(cells, k, rows)]
    if len(certain) == 1:
        return certain[0]
    if certain:
        raise InputError(
            f"{listing(map(cells.title, certain))} each seem to say whether the animal was met. Name the one that "
            "does with detected=, or pass detected=False if every row is an encounter."
        )
    for k in (k for k in others if _may_be_outcome(cells, k, rows)):
        name = cells.key(k)
        warn(
            f"Every row was taken as an encounter, but {cells.title(k)} ({listing(pd.unique(cells.grid[:, k]), 4)}) "
            f"may say whether the animal was met. If so, pass detected={name!r}, or list the values that mean met, as "
            f"in detected={{{name!r}: [...]}}. If not, pass detected=False."
        )
        break
    return None


def read(cells: Cells, column: int, options: Options, is_state: bool) -> np.ndarray:
    """Each row as MET, NOT_MET or NOT_SURVEYED. In the column of states, any code but a 'no' is an encounter."""
    index, distinct = pd.factorize(cells.grid[:, column])
    listed = None
    if isinstance(options.detected, Mapping):
        listed = {_word(value) for value in np.ravel(np.array(next(iter(options.detected.values())), object))}
        if absent := listed - set(map(_word, distinct)):
            raise InputError(f"{cells.title(column)} never holds {min(absent)!r}, only {listing(distinct, 8)}.")
    outcomes = []
    for k, text in enumerate(distinct):
        place, word = f"{cells.where(int((index == k).argmax()))}, {cells.title(column)}", _word(text)
        if text == "." or (is_missing(text) and options.missing is not None):
            outcomes.append(NOT_SURVEYED if "." in (text, options.missing) else NOT_MET)
        elif is_missing(text):
            raise unexplained_gap(place, text)
        elif listed is not None:
            outcomes.append(MET if word in listed else NOT_MET)
        elif is_state:
            outcomes.append(NOT_MET if word == "0" or _WAS_NOT.fullmatch(word) else MET)
        elif (meaning := _meaning(word)) is not None:
            outcomes.append(meaning)
        else:
            raise InputError(
                f"{place}: it is not clear whether {text!r} means that the animal was met. List the values that do, as "
                f"in detected={{{cells.key(column)!r}: [{text!r}]}}, or pass detected=False if all rows are encounters."
            )
    return np.array(outcomes)[index]


def unexplained_gap(place: str, text: str) -> InputError:
    """The error for a cell without a value, where `missing=` does not say what that means."""
    return InputError(
        f"{place} is {repr(text) if text else 'empty'}, which may mean not seen or not surveyed. "
        "Pass missing='0' for not seen, or missing='.' for not surveyed."
    )


def as_digits(texts: Collection[str]) -> dict[str, str]:
    """'1' and '0' for each of some words, such as Y and N, if they all say met or not met, and some say each."""
    meanings = {text: None if _word(text).isdigit() else _meaning(_word(text)) for text in texts}
    return {text: str(meaning) for text, meaning in meanings.items()} if {*meanings.values()} == {MET, NOT_MET} else {}


def _word(value: object) -> str:
    return code_of(value).lower()


def _meaning(word: str) -> int | None:
    if _NO.fullmatch(word) or _WAS_NOT.fullmatch(word):
        return NOT_MET
    return MET if _YES.fullmatch(word) or _WAS_MET.fullmatch(word) or word.isdigit() else None


def _meanings(cells: Cells, column: int) -> dict[str, int | None]:
    return {text: _meaning(_word(text)) for text in pd.unique(cells.grid[:, column]) if not is_missing(text)}


def _is_certainly_outcome(cells: Cells, column: int, rows: Rows) -> bool:
    """By its name, or by values such as 'not seen' in a column that holds little else."""
    meanings = _meanings(cells, column)
    if _marks_new_animals(cells, column, rows):
        return False
    if _NAME.fullmatch((cells.names or ())[column]):
        if MET not in {meanings.get(text) for text in cells.grid[rows.first(), column]}:
            return False  # as with 'resighted', which no animal is when it is marked
        has_gaps = any(map(is_missing, pd.unique(cells.grid[:, column])))
        return NOT_MET in meanings.values() or (has_gaps and set(meanings.values()) == {MET})
    says_so = any(_WAS_NOT.fullmatch(_word(text)) and _word(text) not in ("nd", "absent") for text in meanings)
    return says_so and len(meanings) <= 4 and (rows.unbroken() or set(meanings.values()) == {MET, NOT_MET})


def _may_be_outcome(cells: Cells, column: int, rows: Rows) -> bool:
    values = pd.Series(cells.grid[:, column])
    if values.groupby(rows.animal).nunique().max() < 2 or _marks_new_animals(cells, column, rows):
        return False
    if _NAME.fullmatch((cells.names or ())[column]):
        return True
    meanings = _meanings(cells, column)
    yes_or_no = set(meanings.values()) in ({MET, NOT_MET}, {NOT_MET})
    if not rows.unbroken():  # then only if every animal is met in its first row, and there are enough to tell
        at_first = values[rows.first()].map(meanings)
        return yes_or_no and len(at_first) >= 5 and bool((at_first == MET).all())
    worded = len(meanings) <= 4 and not any(map(is_number, meanings)) and len(np.unique(rows.time)) > 2
    return yes_or_no or (worded and not _PLACE.fullmatch((cells.names or ())[column]))


def _marks_new_animals(cells: Cells, column: int, rows: Rows) -> bool:
    """Whether a column has one value at every first capture, and another at every recapture, as 'new' would."""
    first, values = rows.first(), cells.grid[:, column]
    at_first, later = set(values[first]), set(values[~first])
    if _NAME.fullmatch((cells.names or ())[column]) and _meaning(_word(min(at_first))) == MET:
        return False  # a study in which no animal was met again
    return len(at_first) == len(later) == 1 and at_first != later
