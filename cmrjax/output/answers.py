"""A result as people want to read it: the probabilities and sizes first, named in words, and the coefficients apart."""

from typing import NamedTuple

import pandas as pd

from cmrjax._errors import InputError
from cmrjax.binding.levels import AVERAGE
from cmrjax.data.factors import label as label_of
from cmrjax.frames.groups import label
from cmrjax.output import words
from cmrjax.summaries.averaged import Averaged
from cmrjax.summaries.findings import Estimates, Findings
from cmrjax.summaries.posterior import Posterior

_COEFFICIENTS = ("coefficient", "indicator", "sd", "correlation")
_MOST_ROWS = 2000  # of one parameter


class Block(NamedTuple):
    """Rows under one title. `hidden` more are left out, in the middle."""

    title: str
    table: pd.DataFrame
    hidden: int = 0

    def cut(self, rows: int) -> "Block":
        """With no more than so many rows."""
        extra = len(self.table) - rows
        if extra <= 1:
            return self
        return self._replace(table=pd.concat([self.table[: rows // 2], self.table[rows // 2 + extra :]]), hidden=extra)


def blocks(findings: Findings | Averaged) -> list[Block]:
    """One for each parameter and quantity. Those with random effects have a second, for the average level."""
    found = []
    for name in findings.parameters():
        at = None if name in findings.problem.frame.reported else dict[str, float]()
        try:
            known = findings.estimates(name, at)
            variants = [findings.estimates(name, at, AVERAGE), known] if "known" in known.levels else [known]
            found += [_block(findings, name, each) for each in variants if 0 < len(each.cells) <= _MOST_ROWS]
        except InputError:  # it is a coefficient's name, or the data do not cover it
            continue
    return found


def coefficients(findings: Findings | Averaged) -> list[Block]:
    """The regressions' own labels, without each level's random effect. There is a block for each scale."""
    if isinstance(findings, Averaged):
        return []
    design, by_scale = findings.problem.design, dict[str, list[str]]()
    for layout in design.layouts:
        own = [name for name, kind in zip(layout.labels, layout.kinds, strict=True) if kind in _COEFFICIENTS]
        by_scale.setdefault(layout.grid.spec.link.scale, []).extend(name for name in own if name in findings.shown)
    if not any(by_scale.values()):
        return []
    summary = marked_summary(findings).drop(columns="ess_tail", errors="ignore")
    return [Block(f"Coefficients, on the {scale} scale", summary.loc[own]) for scale, own in by_scale.items() if own]


def marked_summary(findings: Findings) -> pd.DataFrame:
    """The summary, with a column that marks the confounded labels if there are any."""
    summary = findings.summary()
    if not findings.redundancy.groups:
        return summary
    return summary.assign(confounded=findings.are_confounded(list(summary.index)))


def as_frame(findings: Findings | Averaged) -> pd.DataFrame:
    """All the blocks of probabilities and sizes in one table, for a file."""
    parts = [block.table.reset_index().assign(quantity=block.title) for block in blocks(findings)]
    table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["quantity", "label"])
    return table[["quantity", *table.columns.drop("quantity")]]


def _block(findings: Findings | Averaged, name: str, found: Estimates) -> Block:
    cells = found.cells
    held = [
        each
        for each in cells
        if each in findings.individual and cells[each].dtype.kind == "f" and cells[each].nunique() == 1
    ]
    levels = cells.drop(columns=held)
    parts = [words.title(name, found.kind)]
    if len(levels.columns):
        parts.append(f"by {', '.join(levels.columns)}")
    if held:
        parts.append(f"at the mean {', '.join(held)}")
    if "average" in found.levels:
        parts.append(f"for {found.levels}")
    is_count = found.kind == "count"  # whose totals have no level
    rows = [
        [label_of(each) for each in row if not (is_count and each == "all")] for row in levels.to_numpy(object).tolist()
    ]
    table = found.statistics(0.95).set_axis(pd.Index([label(name, *row) for row in rows], name="label"))
    if isinstance(findings, Posterior):
        checks = findings.rows(dict(zip(map(str, range(len(cells))), found.columns(), strict=True)), 0.95)
        table = table.assign(ess_bulk=checks.ess_bulk.to_numpy(), r_hat=checks.r_hat.to_numpy())
    return Block(title=", ".join(parts), table=table)
