"""Live-dead pairs, and the events that they become.

A pair is an occasion's capture L, and the fate D in the interval after it. D is recorded at the next occasion, so T
pairs make T + 1 occasions. A capture is the code 1, a fate that is the digit d is the code d + 1, and any other fate
keeps its name. A resighting that is followed by a capture has a code of its own.
"""

import numpy as np

from cmrjax._errors import InputError, listing
from cmrjax.data.events import Events, Where
from cmrjax.data.factors import in_order

CAPTURED, DEAD, RESIGHTED, RESIGHTED_AND_CAPTURED = "1", "2", "3", "3+1"


def code_of_fate(fate: str) -> str:
    """The event for a fate as a file writes it."""
    return str(int(fate) + 1) if fate.isdigit() else fate


def fate_of(code: str) -> str:
    """The inverse of `code_of_fate`."""
    code = RESIGHTED if code == RESIGHTED_AND_CAPTURED else code
    return str(int(code) - 1) if code.isdigit() else code


def unpair(pairs: Events, where: Where) -> Events:
    """The events of histories in pairs. Any fate but 2, which may be a resighting, is a death."""
    array, names = pairs.array, np.array(["0", *pairs.codes])

    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            raise InputError(f"{where(int(bad.any(1).argmax()))}: {cause}.")

    if array.shape[1] % 2:
        raise InputError(f"Live-dead histories have two characters per occasion, but these have {array.shape[1]}.")
    refuse(array < 0, "live-dead pairs cannot hold '.'. Write 0, and fix p or r at 0 for that occasion")
    captures, fates = array[:, ::2], array[:, 1::2]
    refuse(~np.isin(names, ["0", "1"])[captures], "live-dead pairs hold only 0 and 1 in their first place")
    alive, dead = captures > 0, ~np.isin(names, ["0", "2"])[fates]
    refuse((np.cumsum(dead, 1) - dead > 0) & (alive | (fates > 0)), "the animal is met again after it was found dead")
    refuse((fates > 0) & (np.cumsum(alive, 1) == 0), "the animal is found dead before it was marked, or resighted")
    alive, fates = np.pad(alive, ((0, 0), (0, 1))), np.pad(fates, ((0, 0), (1, 0)))
    both = alive & (fates > 0)
    codes = [CAPTURED, DEAD, *(code_of_fate(str(name)) for name in names[np.unique(fates)] if name != "0")]
    ordered = in_order([*codes, RESIGHTED_AND_CAPTURED] if both.any() else codes)
    number = {code: k + 1 for k, code in enumerate(ordered)}
    of_fates = np.array([0, *(number.get(code_of_fate(name), 0) for name in pairs.codes)])[fates]
    events = np.where(both, number.get(RESIGHTED_AND_CAPTURED, 0), of_fates + alive)
    return Events(events.astype(np.int8), ordered)


def pair(events: Events) -> Events:
    """The inverse of `unpair`."""
    fates = ["0", *("0" if code == CAPTURED else fate_of(code) for code in events.codes)]
    if long := [fate for fate in fates if len(fate) > 1 or not fate.isascii()]:
        raise InputError(f"MARK needs one digit or letter for each fate. Recode {listing(long)}.")
    codes = in_order({*fates, "1"} - {"0"})
    captured = np.isin(["0", *events.codes], [CAPTURED, RESIGHTED_AND_CAPTURED])[events.array[:, :-1]]
    fate = np.array([("0", *codes).index(each) for each in fates])[events.array[:, 1:]]
    return Events(np.stack([captured, fate], -1).reshape(len(fate), -1).astype(np.int8), codes)
