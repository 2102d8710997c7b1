"""Covariates of animals: checking a table of them, joining one by identifier, and finding those that vary in time."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, listing
from cmrjax.data.factors import label

ID_NAMES = re.compile(
    r"(?i)((animal|bird|fish|ind|individual|ring|band|tag|mark)[ _.-]?)?(id|identifier)"
    r"|(ring|band|tag|animal|bird|individual)[ _.-]?(no\.?|nr|number|code)?|name|ind"
)


def check_names(names: Sequence[Any]) -> None:
    """Refuse a name used twice."""
    texts = [str(name) for name in names]
    if len(set(texts)) < len(texts):
        twice = next(name for name in texts if texts.count(name) > 1)
        raise InputError(f"Two covariates are named {twice!r}. Rename one.")


def typed(values: Any) -> pd.Series:
    """A fresh column: floats if the values are numbers, and categories otherwise."""
    column = pd.Series(values if hasattr(values, "dtype") else list(values)).reset_index(drop=True).infer_objects()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.rename_categories(label)
    if column.dtype.kind in "fiu" or column.isna().all():
        return column.astype(float)
    return column.astype(object).map(label, na_action="ignore").astype(object)


def as_table(covariates: Any, rows: int, times: Sequence[str], ids: np.ndarray | None) -> pd.DataFrame:
    """One row of covariates per history. A 2-D covariate becomes a column per occasion."""
    if covariates is None:
        return pd.DataFrame(index=range(rows))
    if isinstance(covariates, pd.DataFrame) and ids is not None:
        covariates = _joined(covariates, ids)
    if not isinstance(covariates, Mapping | pd.DataFrame):
        raise InputError("covariates must be a table, or map names to values, as in {'sex': ['M', 'F', 'F']}.")
    columns: list[tuple[str, pd.Series]] = []
    for name, values in covariates.items():
        shape = _shape(name, values)
        if not shape:
            columns.append((str(name), typed([values] * rows)))
        elif shape == (rows,):
            columns.append((str(name), typed(values)))
        elif shape in ((rows, len(times)), (rows, len(times) - 1)):
            grid = np.array(values, dtype=object).T
            columns += [(f"{name}{time}", typed(each)) for time, each in zip(times, grid, strict=False)]
        else:
            raise InputError(
                f"The covariate {name!r} has shape {shape}, but there are {rows} rows and {len(times)} occasions. "
                "Give one value per row, or one per row and occasion."
            )
    check_names([name for name, _ in columns])
    return pd.DataFrame(dict(columns), index=range(rows))


def varying(columns: Sequence[str], times: Sequence[str]) -> dict[str, list[str | None]]:
    """Covariates that change with time, such as mass1981, mass1982: each one's column at every occasion."""
    by_label: dict[str, dict[str, str]] = defaultdict(dict)
    by_number: dict[str, dict[int, str]] = defaultdict(dict)
    known, lengths = set(times), {len(time) for time in times}
    for column in columns:
        for length in lengths:
            if column[-length:] in known and len(column) > length:
                by_label[column[:-length].rstrip("_. ")][column[-length:]] = column
        if match := re.fullmatch(r"(.*?[^0-9])([0-9]{1,9})", column):
            by_number[match[1].rstrip("_. ")][int(match[2])] = column
    found: dict[str, list[str | None]] = {
        stem: [own.get(time) for time in times]
        for stem, own in by_label.items()
        if len(own) >= 2 and len(own) >= len(by_number.get(stem, ())) and not stem[-1:].isdigit()
    }
    labelled = {column for own in found.values() for column in own}
    for stem, numbered in by_number.items():
        if labelled >= set(numbered.values()):  # as mass2011-01 and mass2011-02 are
            continue
        if stem not in found and len(numbered) >= max(2, len(times) - 1) and len(numbered) <= len(times):
            found[stem] = [*(numbered[key] for key in sorted(numbered)), None][: len(times)]
    return {stem: own for stem, own in found.items() if stem and stem not in columns}


def describe(table: pd.DataFrame, weight: np.ndarray, times: Sequence[str]) -> list[str]:
    """Lines for a repr: the groups with their sizes, and the numeric covariates with their ranges."""
    changing = varying(list(table.columns), times)
    taken = {column for columns in changing.values() for column in columns}
    groups, numbers = [], []
    for name in (name for name in table.columns if name not in taken):
        column = table[name]
        gaps = f", {column.isna().sum()} missing" if column.isna().any() else ""
        if column.dtype.kind == "f":
            numbers.append(f"{name} ({column.min():g} to {column.max():g}{gaps})")
        else:
            sizes = pd.Series(weight).groupby(column, observed=True).sum()
            groups.append(f"{name} ({listing((f'{level} {label(n)}' for level, n in sizes.items()), 8)}{gaps})")
    numbers += [f"{name} (changes with time)" for name in changing]
    return [f"{title}: {listing(items, 12)}" for title, items in (("groups", groups), ("covariates", numbers)) if items]


def _shape(name: Any, values: Any) -> tuple[int, ...]:
    try:
        return tuple(np.shape(values))
    except ValueError:
        raise InputError(f"The rows of the covariate {name!r} differ in length. Write NaN for a gap.") from None


def _joined(table: pd.DataFrame, ids: np.ndarray) -> pd.DataFrame:
    """Put a table's rows in the order of `ids`. A table that names no animals is taken in its own order."""
    wanted = set(ids)
    keys = [name for name in table.columns if ID_NAMES.fullmatch(str(name))]
    keys = keys or [name for name in table.columns if table[name].dtype.kind == "O" and wanted & set(table[name])]
    if keys:
        table = table.set_index(max(keys, key=lambda name: len(wanted & set(map(label, table[name])))))
    elif isinstance(table.index, pd.RangeIndex) and table.index.start == 0 and table.index.name is None:
        return table
    index = pd.Index([label(each) for each in table.index])
    if index.has_duplicates:
        raise InputError(f"The covariate table has two rows for {index[index.duplicated()][0]!r}. Keep one.")
    position = index.get_indexer(ids)
    if (position < 0).any():
        raise InputError(f"The covariate table has no row for: {listing(ids[position < 0], 10)}. Add them.")
    return table.iloc[position]
