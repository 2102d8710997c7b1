"""The result of fitting a joint model."""

from typing import TYPE_CHECKING

import pandas as pd

from cmrjax._errors import unknown
from cmrjax._files import PathLike
from cmrjax._threads import one_blas_thread
from cmrjax.output import text
from cmrjax.results.fit import Fit
from cmrjax.results.sampled import Sampled
from cmrjax.summaries.deriving import Functions
from cmrjax.summaries.joint import Joint

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = ("estimates", "trace")


class JointFit(Sampled):
    """The result of `fit` for a NumPyro model: the draws of all its sites. It does not hold the function."""

    def __init__(self, findings: Joint) -> None:
        self._findings: Joint = findings

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the data sets that it observes."""
        return tuple(self._findings.parts)

    def part(self, name: str) -> Fit:
        """The `Fit` of one observed data set, under the joint posterior."""
        if name not in self._findings.parts:
            raise unknown("part", name, self._findings.parts)
        return Fit(self._findings.parts[name])

    def derive(self, functions: Functions, *, level: float = 0.95) -> pd.DataFrame:
        """As `Fit.derive`. A function is given each site, and each part's labels and parameters as 'marks.phi'."""
        return self._findings.derive(functions, level)

    def plot(self, name: str, *, kind: str = "estimates", level: float = 0.95) -> "Figure":
        """A site, or a part's parameter such as 'marks.phi': its 'estimates' or its 'trace'."""
        from cmrjax.output import draw_plots

        if kind not in _KINDS:
            raise unknown("kind", kind, _KINDS)
        joint = self._findings
        if (owner := joint.owner(name)) is not None:
            return Fit(owner[0]).plot(owner[1], kind=kind, level=level)
        if name not in joint.sites:
            raise unknown("site", name, joint.sites)
        return (
            draw_plots.traces(joint, joint.labels_of(name)) if kind == "trace" else draw_plots.site(joint, name, level)
        )

    @one_blas_thread()
    def report(self, path: PathLike, *, progress: bool | None = None) -> None:
        """Write one self-contained HTML file, with the sites and then each part."""
        from cmrjax.output import report

        report.write_joint(self._findings, path, progress)

    def _repr_html_(self) -> str:
        from cmrjax.output import report

        return report.for_notebook(self._findings)

    def __repr__(self) -> str:
        return "\n".join([text.of_joint(self._findings, rows=60), *self._findings.doubts()])
