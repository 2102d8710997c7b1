"""Results as plain text."""

from collections.abc import Sequence

from cmrjax.output import answers, numbers
from cmrjax.output.answers import Block
from cmrjax.summaries.averaged import Averaged
from cmrjax.summaries.findings import Findings
from cmrjax.summaries.joint import Joint


def of(findings: Findings, rows: int) -> str:
    """The heading, the estimates with each parameter cut to so many rows, and any notes."""
    blocks = [block.cut(rows) for block in (*answers.blocks(findings), *answers.coefficients(findings))]
    return "\n".join([findings.heading(), "", in_blocks(blocks), *findings.notes()])


def of_average(averaged: Averaged) -> str:
    """How it was weighted, and its estimates."""
    return "\n".join([averaged.heading(), "", in_blocks([block.cut(24) for block in answers.blocks(averaged)])])


def of_joint(joint: Joint, rows: int) -> str:
    """The heading, the summary cut to so many rows, and any notes."""
    return "\n".join([joint.heading(), numbers.table(joint.summary(), rows), *joint.notes()])


def in_blocks(blocks: Sequence[Block]) -> str:
    """One table, with a title above each block."""
    columns = list(dict.fromkeys(column for block in blocks for column in block.table))
    tables = [block.table.reindex(columns=columns) for block in blocks]
    grids = [[[str(name), *numbers.row(values)] for name, values in own.iterrows()] for own in tables]
    header = ["", *columns]
    widths = [max(map(len, texts)) for texts in zip(header, *(row for grid in grids for row in grid), strict=True)]

    def line(texts: list[str]) -> str:
        rest = [text.rjust(width) for text, width in zip(texts[1:], widths[1:], strict=True)]
        return "  ".join([texts[0].ljust(widths[0]), *rest]).rstrip()

    lines = []
    for block, grid in zip(blocks, grids, strict=True):
        own = [line(row) for row in grid]
        if block.hidden:
            own.insert(len(own) // 2, f"... and {block.hidden} more")
        lines += ["", f"{block.title}:", *own]
    return "\n".join([line(header), *lines[1:]])
