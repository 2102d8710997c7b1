"""MARK's job files: the commands around the records, and what they say about them."""

import re
from dataclasses import dataclass, field

_START = re.compile(r"(?im)(?:^|(?<=;))[ \t]*proc\s+(?:title|chmatrix)\b")
_END = re.compile(r"(?i)\bproc\s+(?:estimate|stop|simulate)\b")
_COMMAND = re.compile(
    r"(?i)(?:^|(?<=;))\s*(proc\s+\w+|time\s+intervals?|glabel\s*\(\s*[0-9]+\s*\)|icovariates|strata|states)"
    r"(?![a-z])([^;]*);"
)


@dataclass(frozen=True)
class Job:
    """What the commands say. Each part is empty if they do not."""

    occasions: int | None = None
    groups: dict[str, list[str]] = field(default_factory=dict)
    covariates: tuple[str, ...] = ()
    intervals: list[str] | None = None


def separate(text: str) -> tuple[str, Job]:
    """The text with only the data left, each on its own line as before; and what the commands say."""
    if not _START.search(text[:100_000]):
        return text, Job()
    text = _END.split(text, maxsplit=1)[0]
    commands = {re.sub(r"\s+", "", match[1]).lower(): match[2] for match in _COMMAND.finditer(text)}
    settings = commands.get("procchmatrix", "")
    sizes = {name.lower(): int(size) for name, size in re.findall(r"(\w+)\s*=\s*([0-9]{1,4})\b", settings)}

    labels = [
        " ".join(commands.get(f"glabel({number})", "").lstrip().removeprefix("=").split()) or str(number)
        for number in range(1, sizes.get("groups", 0) + 1)
    ]
    named = commands.get("icovariates", "").replace("=", " ").split()
    numbered = [f"x{number + 1}" for number in range(sizes.get("icovar", 0))]
    intervals = commands.get("timeinterval", commands.get("timeintervals", "")).replace("=", " ").split()
    job = Job(
        occasions=sizes.get("occasions"),
        groups={"group": labels} if len(labels) > 1 else {},
        covariates=tuple(named or numbered),
        intervals=intervals or None,
    )
    return _COMMAND.sub(lambda match: "\n" * match[0].count("\n"), text), job
