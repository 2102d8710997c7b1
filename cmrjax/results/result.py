"""What a Bayesian fit and a maximum-likelihood result have in common."""

from typing import TYPE_CHECKING, Any, Generic, TypeVar

import pandas as pd

from cmrjax._files import PathLike
from cmrjax._threads import one_blas_thread
from cmrjax.checks import imputed
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.models.base import Model
from cmrjax.output import text
from cmrjax.summaries.averaged import Averaged
from cmrjax.summaries.deriving import Functions
from cmrjax.summaries.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Found = TypeVar("Found", bound=Findings)
Source = TypeVar("Source", bound=Findings | Averaged)


class Estimating(Generic[Source]):
    """The public face of anything that has estimates."""

    def __init__(self, findings: Source) -> None:
        self._findings: Source = findings

    @one_blas_thread()
    def estimates(self, parameter: str, at: Any = None, *, level: float = 0.95, random: Any = "known") -> pd.DataFrame:
        """A parameter's probabilities, with the variables that they depend on as columns.

        Parameters
        ----------
        parameter : str
            Such as 'phi', or anything else that the printed result lists, such as 'N', 'lambda' or 'mortality'.
            'transients' is their share, where survival has two classes by time since marking.
        at : mapping or DataFrame, optional
            New values of variables. Lists of one length go together row by row; others are crossed.
            Individual covariates that are left out are held at their mean.
        level : float
            The probability in the interval.
        random : {'known', 'average', 'new'} or mapping
            Which level of the random effects: each that the data hold, the one whose effect is 0, or a fresh draw.
            A mapping chooses by grouping, as in ``{'time': 'new'}``. No animal's own effect is known, so under
            'known' it is the average one's.

        Notes
        -----
        If the design cannot estimate some rows, a column `confounded` marks them. A variable with the name of a
        statistic, such as `mean`, gets an underscore after it.
        """
        found = self._findings.estimates(parameter, at, random)
        statistics = found.statistics(level)
        clashes = {name: f"{name}_" for name in found.cells if name in statistics}
        table = pd.concat([found.cells.rename(columns=clashes), statistics], axis=1)
        if found.levels:
            table.attrs["random"] = found.levels
        return table

    @one_blas_thread()
    def plot(self, parameter: str | None = None, *, x: str | None = None, level: float = 0.95) -> "Figure":
        """A parameter's estimates and intervals against `x`: by default its time, age, covariate or state.

        Without a parameter it is the model's main result, such as the cumulative survival of `KnownFate`.
        """
        from cmrjax.output import plots

        return plots.parameter(self._findings, parameter or self._findings.plotted()[0], x, level)

    def _repr_html_(self) -> str:
        from cmrjax.output import report

        return report.for_notebook(self._findings)


class Result(Estimating[Found]):
    """The public face of one model's findings."""

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._findings.model

    @property
    def data(self) -> Histories | MArray | list[Histories | MArray]:
        """The data that it was fitted to."""
        sets = self._findings.sets
        return sets[0] if len(sets) == 1 else list(sets)

    def derive(self, functions: Functions, *, level: float = 0.95) -> pd.DataFrame:
        """Rows like `summary`'s for functions of the results, as in ``{'years': lambda v: -1 / np.log(v['phi'])}``.

        A function is given one draw at a time: a label's value under that label, and under a parameter's name an array
        of its cells, in the order of `estimates`. It may return an array. For `mle` this is the delta method.
        """
        return self._findings.derive(functions, level)

    @one_blas_thread()
    def imputed(self, covariate: str, *, level: float = 0.95) -> pd.DataFrame:
        """Each missing value of a covariate in `impute`: the chance of each level, or a mean, sd and interval."""
        return imputed.table(self._findings, covariate, level)

    def plot_data(self) -> "Figure":
        """The animals met at each occasion, and when those released were next met."""
        from cmrjax.output import data_plot

        return data_plot.of(self._findings.problem)

    def methods(self) -> str:
        """A paragraph for a paper, on the data, the model and how it was fitted."""
        from cmrjax.output import methods

        return methods.paragraph(self._findings)

    @one_blas_thread()
    def report(self, path: PathLike, *, progress: bool | None = None) -> None:
        """Write one self-contained HTML file with the estimates, plots, data, model and checks."""
        from cmrjax.output import report

        report.write(self._findings, path, progress)

    def __repr__(self) -> str:
        return "\n".join([text.of(self._findings, rows=24), *self._findings.doubts()])


def findings_of(result: Result[Found]) -> Found:
    """What a result holds, for the rest of the package."""
    return result._findings
