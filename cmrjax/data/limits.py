"""Sizes past which input is refused, far above real use, so that a wrong file cannot exhaust memory."""

from cmrjax._errors import InputError

LIMITS = {
    "rows": 10_000_000,
    "occasions": 2_000,
    "states": 100,
    "columns": 20_000,
    "cells of data": 400_000_000,
    "cells of a table": 200_000_000,  # each is held as text
    "bytes": 1_000_000_000,
    "design cells": 100_000_000,
    "parameters": 5_000,
    "chains": 100_000,
    "starts": 100_000,
    "numbers drawn": 1_000_000_000,
    "warm-up iterations": 2_000_000_000,  # they are counted in 32 bits
    "models": 100_000,
    "replicates": 10_000_000,
}


def check(what: str, count: float, advice: str = "Check that this is the data you meant.") -> None:
    """Refuse a count past its limit."""
    if not count <= LIMITS[what]:
        shown = f"{count:,}" if isinstance(count, int) else f"{count:,.0f}"
        raise InputError(f"Too many {what}: {shown}, and the limit is {LIMITS[what]:,}. {advice}")
