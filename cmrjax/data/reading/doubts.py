"""Files that can be read as they stand, but whose numbers look like something else."""

import numpy as np

from cmrjax._errors import InputError, listing, warn
from cmrjax.data.events import first_and_last
from cmrjax.data.reading.parsed import Parsed

_ENOUGH_ANIMALS = 10  # for the pattern of live-dead pairs not to be chance


def is_measurement(values: np.ndarray, named: bool) -> bool:
    """Whether a column of frequencies looks measured, as a radio's does. `named` says that each row is one animal."""
    sizes = abs(values[values != 0])
    if not len(sizes) or np.median(sizes) < 10:
        return False
    narrow = sizes.min() >= 100 and sizes.min() < sizes.max() < 1.25 * sizes.min()
    if _mostly_fractions(sizes):
        return named or (narrow and len(sizes) > 1)
    return bool(narrow and (named or len(sizes) >= 8))


def check_groups(columns: list[np.ndarray], place: str) -> None:
    """Question the columns of MARK records that were declared to be frequencies, if they look like covariates."""
    one_animal_each = len(columns) > 1 and len(columns[0]) > 1 and (abs(columns[0]) == 1).all()
    for number, values in enumerate(columns, 1):
        large = len(values) >= 5 and np.median(values) >= 10 and values.all()
        beside_ones = one_animal_each and (large or _mostly_fractions(values))
        if not beside_ones and not is_measurement(values, named=False):
            continue
        message = (
            f"From {place} on, number {number} after the history ({listing((f'{each:g}' for each in values), 3)}) "
            f"looks like a measurement. As a frequency it makes {abs(values).sum():,.0f} animals. If it is a "
            "covariate, name it in covariates=[...] and not in groups=. If it does count animals, pass freq=True."
        )
        if beside_ones and _mostly_fractions(values):
            raise InputError(message)
        warn(message)
        return


def suggestions(columns: list[np.ndarray]) -> str:
    """The ways to name the numbers after a history, the likeliest first."""
    counted = _likely_frequencies(columns)
    ways = []
    for groups in dict.fromkeys([counted, len(columns), 1]):
        names = [f"g{k + 1}" for k in range(groups)]
        covariates = [f"x{k + 1}" for k in range(len(columns) - groups)]
        if not covariates:
            ways.append(f"each is a group's frequency, pass groups={{'group': {names}}}")
        elif groups == 1:
            ways.append(f"one frequency is followed by covariates, pass covariates={covariates}")
        else:
            ways.append(f"{groups} are frequencies, pass groups={{'group': {names}}} and covariates={covariates}")
    return f"If, as it seems, {ways[0]}. " + " ".join(f"If {way}." for way in ways[1:])


def warn_if_paired(parsed: Parsed) -> None:
    """In live-dead pairs every animal is marked in an odd place, and one in an even place is the last of it."""
    events, codes = parsed.events
    weight = np.ones(len(events)) if parsed.freq is None else abs(parsed.freq)
    if events.shape[1] < 4 or events.shape[1] % 2 or weight.sum() < _ENOUGH_ANIMALS or not set(codes) <= {"1", "2"}:
        return
    met, (first, last) = events > 0, first_and_last(events)
    if (first % 2).any() or (events[:, ::2] > 1).any():
        return
    dead = events[:, 1::2] == 1
    ends_there = 2 * np.arange(dead.shape[1]) + 1 == last[:, None]
    if (dead & ~ends_there).any() or (events.shape[1] == 4 and not met[:, 2].any()) or not met[:, 2:].any():
        return
    warn(
        "These histories look like live-dead pairs, as in MARK's known-fate, recovery and joint files: no animal is "
        "first met on an even occasion, and none is met again after a 1 there. They were read as live encounters. "
        "Pass format='live-dead' if they are pairs, or else name their form, as in format='mark' or format='rmark'."
    )


def _mostly_fractions(values: np.ndarray) -> bool:
    return bool((values != values.round()).mean() > 0.5)


def _likely_frequencies(columns: list[np.ndarray]) -> int:
    """How many of the first columns count animals: those that make one animal a row, or else all the whole numbers."""
    total = np.zeros(len(columns[0]))
    for count, values in enumerate(columns, 1):
        total += abs(values)
        if (total == 1).all():
            return count
    whole = [(values == values.round()).all() and not is_measurement(values, named=False) for values in columns]
    return max([*whole, False].index(False), 1)
