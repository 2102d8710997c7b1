"""The named columns beside the histories: the frequency, the identifier and the covariates."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, listing
from cmrjax.data.covariates import ID_NAMES, check_names
from cmrjax.data.reading import doubts, grids, mark
from cmrjax.data.reading.cells import Cells
from cmrjax.data.reading.numbers import is_number
from cmrjax.data.reading.parsed import Options, Parsed

_COUNT = re.compile(r"(?i)n|counts?|number|num|nb|animals|individuals|effectifs?|freqs")
_MAY_BE_A_KIND = re.compile(r"(?i)ring|band|tag|animal|bird|name")


def with_other_columns(
    parsed: Parsed, cells: Cells, taken: list[int], options: Options, sizes: tuple[int, ...] = ()
) -> Parsed:
    """Add the columns that are not `taken`. `sizes` are those of the frequencies, if they are known."""
    names = cells.names or ()
    if absent := [name for name in options.covariates if name not in names]:
        cells.find(absent[0], "covariates")
    rest = [k for k in range(len(names)) if k not in taken and (names[k] or cells.grid[:, k].any())]
    undeclared = [k for k in rest if names[k] not in options.covariates]
    row_names = [k for k in undeclared[:1] if k == 0 and names[0] in ("", "X", "...1")]
    identity = _identifier(cells, undeclared, options)
    counted = list(sizes) or _frequency(cells, undeclared, options, named=bool(identity))
    identity = identity or ([] if options.id is False else row_names)

    rest = [k for k in rest if k not in counted + identity + row_names]
    if blank := [k for k in rest if not names[k]]:
        raise InputError(f"{cells.title(blank[0])} has values but no name in the header. Name it or remove it.")
    check_names([names[k] for k in rest])
    parsed = replace(
        parsed,
        covariates=pd.DataFrame({names[k]: cells.covariate(k) for k in rest}, index=range(len(cells.grid))),
        ids=cells.grid[:, identity[0]] if identity else None,
        lines=cells.lines if cells.unit == "line" else None,
    )

    default = {"group": [names[k][2:] or str(n + 1) for n, k in enumerate(counted)]} if len(counted) > 1 else None
    groups = mark.group_table(options.groups or default)
    if not groups.columns.empty and len(groups) != len(counted):
        raise InputError(
            f"groups= names {len(groups)} frequency columns, but this table has {len(counted)}. "
            "A table's text columns are groups already: leave groups= out."
        )
    counts = [cells.counts(k) for k in counted]
    if parsed.freq is not None:  # so far, -1 for the animals that were removed
        counts = [np.where(parsed.freq < 0, -abs(own), own) for own in counts]
    return mark.by_group(parsed, counts, groups) if counts else parsed


def headed(cells: Cells, options: Options) -> Parsed:
    """E-SURGE's HEADED form: H: marks the history, S: a frequency, RC: a removal, and $COV: a covariate."""
    names = cells.names or ()

    def marked(prefix: str) -> list[int]:
        return [k for k, name in enumerate(names) if name.upper().startswith(prefix)]

    columns, censored = marked("H:"), marked("RC:")
    labels = [names[k][2:].strip() for k in columns]
    covariates = tuple(re.sub(r"(?i)^\$?COV:", "", name) for name in names)
    cells = replace(cells, names=covariates)
    events = mark.histories_in(cells, columns[0]) if len(columns) == 1 else grids.events_in(cells, columns, options)
    parsed = Parsed(
        events,
        times=grids.times_from(labels) if len(columns) > 1 and all(labels) else None,
        freq=_signs(cells, censored) if censored else None,
    )
    return with_other_columns(parsed, cells, columns + censored, options, sizes=tuple(marked("S:")))


def _signs(cells: Cells, censored: list[int]) -> np.ndarray:
    """-1 for the animals that RC: says were removed at their last capture, and 1 for the others."""
    removed = cells.numbers(censored[0], "0, or 1 or -1 for a removal")
    if len(censored) > 1 or set(removed) - {0} not in (set(), {1}, {-1}):
        raise InputError(
            f"One RC: column must hold 0, and either 1 or -1 for the animals removed, but {cells.title(censored[0])} "
            f"holds {listing(pd.unique(cells.grid[:, censored[0]]), 5)}."
        )
    return np.where(removed != 0, -1.0, 1.0)


def _identifier(cells: Cells, columns: list[int], options: Options) -> list[int]:
    """The column that names the animals. One such as `tag` does not if it holds only a few kinds of tag."""
    if options.id is not None:
        return [] if options.id is False else [cells.find(options.id, "id")]
    names, rows = cells.names or (), len(cells.grid)
    kinds = {k: len(pd.unique(cells.grid[:, k])) for k in columns if ID_NAMES.fullmatch(names[k])}
    few = [k for k, count in kinds.items() if count < rows and count <= max(5, rows / 2)]
    return [k for k in kinds if not (k in few and _MAY_BE_A_KIND.fullmatch(names[k]))][:1]


def _frequency(cells: Cells, columns: list[int], options: Options, named: bool) -> list[int]:
    names = cells.names or ()
    if not isinstance(options.freq, bool | None):
        return [cells.find(options.freq, "freq")]
    if options.freq is False:
        return []
    found = [k for name in ("freq", "frequency") for k in columns if names[k].lower() == name][:1]
    if found and options.freq is None and doubts.is_measurement(values := cells.counts(found[0]), named):
        raise InputError(
            f"{cells.title(found[0])} ({listing(cells.grid[:, found[0]], 3)}) looks like a measurement, such as a "
            f"radio's frequency. As a count it makes {abs(values).sum():,.0f} animals. Pass freq=False if it is a "
            f"covariate, or freq={names[found[0]]!r} if it does count the animals in each row."
        )
    for k in [] if found else columns:
        if _COUNT.fullmatch(names[k]) and is_number(cells.grid[0, k]):
            raise InputError(
                f"{cells.title(k)} may count the animals in each row. Pass freq={names[k]!r} if it does, "
                "or freq=False if it is a covariate."
            )
    return found
