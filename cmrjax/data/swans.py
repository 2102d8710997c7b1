"""The whooper swans: a real study of movement and survival."""

from pathlib import Path

from cmrjax.data.events import Events
from cmrjax.data.histories import Histories
from cmrjax.data.read import read
from cmrjax.data.reading.parsed import Parsed

CREDIT = "Whooper swans, from Soriano-Redondo et al. (2023), PNAS 120: e2212035120. The data are CC0."


def whooper_swans() -> Histories:
    """6,950 whooper swans in the 31 winters from 1979, seen on a nature `reserve` or `elsewhere`.

    Their initial age is 0 for a juvenile, 1 for an immature and 2 for an adult. Equal histories are pooled. The data
    are from Soriano-Redondo et al. (2023), PNAS 120: e2212035120, and are in the public domain (CC0).
    """
    stored = read(Path(__file__).with_name("whooper_swans.csv"), format="rmark")
    assert isinstance(stored, Histories)
    events = (stored.events == "W") + 2 * (stored.events == "N")
    parsed = Parsed(
        Events(events.astype("int8"), ("reserve", "elsewhere")), freq=stored.freq, covariates=stored.covariates
    )
    return Histories(parsed, times=range(1979, 2010), initial_age="age_at_marking")
