"""What a result says of the missing values of covariates."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cmrjax._errors import fraction, unknown
from cmrjax.binding.missing.changing import Changing
from cmrjax.binding.missing.covariates import Covariate
from cmrjax.binding.missing.imputation import Imputation, Weighed
from cmrjax.binding.routes import Route
from cmrjax.data.factors import raw
from cmrjax.data.pooling import Pool
from cmrjax.engine import diagnostics
from cmrjax.summaries.findings import Findings

_BLOCK = 4_000_000
_STATISTICS = ["mean", "sd", "lower", "upper"]


def weighed(route: Route, values: np.ndarray) -> Iterator[Weighed]:
    """What the draws (label, draw) make of the candidates, a block of draws at a time."""
    imputation = route.exact.imputation
    assert imputation is not None
    size = max(_BLOCK // imputation.pool.n_histories, 1)
    for block in np.array_split(values, -(-values.shape[1] // size), axis=1):
        yield imputation.weigh(block, route.by_history(block, imputation.rows))


def mean_shares(route: Route, values: np.ndarray) -> np.ndarray:
    """Each history's posterior share of its animals: 1, unless it is a candidate."""
    shares = np.ones(route.exact.pool.n_histories)
    if len(candidates := route.exact.candidates):
        shares[candidates] = sum(block.share.sum(0) for block in weighed(route, values)) / values.shape[1]
    return shares


def table(findings: Findings, name: str, level: float) -> pd.DataFrame:
    """A row for each missing value."""
    imputation, level = findings.problem.imputation, fraction("level", level)
    covariates = {} if imputation is None else {each.name: each for each in imputation.covariates}
    if imputation is None or name not in covariates:
        raise unknown("covariate", name, covariates, " among those in impute")
    if covariates[name].changes:
        return _sampled(imputation, name, findings, level)
    shares = mean_shares(findings.route, findings.thinned(1000))
    by_history = _integrated(imputation, covariates[name], shares, level)
    rows = np.flatnonzero(np.isin(imputation.pool.inverse, by_history.index))
    return by_history.loc[imputation.pool.inverse[rows]].set_axis(_animals(imputation.pool, rows))


def _integrated(imputation: Imputation, covariate: Covariate, shares: np.ndarray, level: float) -> pd.DataFrame:
    """By the first candidate of each history that lacks the covariate."""
    pool, parts = imputation.pool, []
    columns = list(covariate.levels or _STATISTICS)
    for batch in (batch for batch in imputation.candidates.batches if covariate.name in batch.missing):
        axis = 1 + batch.missing.index(covariate.name)
        rows = np.moveaxis(batch.histories, axis, -1).reshape(len(batch.animals), -1, batch.histories.shape[axis])
        if covariate.levels:
            found = shares[rows].sum(1)
        else:
            found = _moments(raw(pool.units.covariates[covariate.name])[0, pool.unit[rows]], shares[rows], level)
        parts.append(pd.DataFrame(found, rows[:, 0, 0], columns))
    return pd.concat(parts) if parts else pd.DataFrame(columns=columns, dtype=float)


def _moments(points: np.ndarray, shares: np.ndarray, level: float) -> np.ndarray:
    """The statistics of each animal, from arrays (animal, lattice, point)."""
    from scipy.interpolate import PchipInterpolator

    mean = (shares * points).sum((1, 2))
    sd = np.sqrt((shares * (points - mean[:, None, None]) ** 2).sum((1, 2)))
    ends = []
    for own_points, own_shares in zip(points, shares, strict=True):
        fine = np.linspace(own_points.min(), own_points.max(), 1000)
        logs = np.log(own_shares + 1e-300)
        curves = [PchipInterpolator(x, y, extrapolate=False)(fine) for x, y in zip(own_points, logs, strict=True)]
        density = np.nansum(np.exp(curves), 0)
        below = (np.cumsum(density) - density / 2) / density.sum()
        ends.append(np.interp([(1 - level) / 2, (1 + level) / 2], below, fine))
    return np.column_stack([mean, sd, ends])


def _sampled(imputation: Imputation, name: str, findings: Findings, level: float) -> pd.DataFrame:
    """By animal and occasion. After an animal's last capture, it is the value that it would have if alive."""
    pool, values = imputation.pool, findings.thinned(1000)
    (model,) = (each for each in imputation.term.models if isinstance(each, Changing) and each.name == name)
    course = model.course(imputation.design.by_name(values))[0]
    history = np.broadcast_to(np.arange(pool.n_histories), (values.shape[1], pool.n_histories)).copy()
    if len(imputation.rows):  # each draw takes one of an animal's candidates
        shares = np.concatenate([block.share for block in weighed(findings.route, values)])
        chance = np.random.default_rng(0).random((len(shares), 1, 1))
        for batch in imputation.candidates.batches:
            own = batch.histories.reshape(len(batch.animals), -1)
            passed = (shares[:, own - imputation.rows[0]].cumsum(2)[..., :-1] < chance).sum(2)
            history[:, own[:, 0]] += passed
    rows = np.flatnonzero(pool.inverse >= 0)
    animal, time = np.nonzero(imputation.records[name].latent[:, pool.unit[pool.inverse[rows]]].T >= 0)
    units = pool.unit[history[:, pool.inverse[rows[animal]]]].T
    draws = course[time[:, None], np.arange(values.shape[1]), units]
    index = _animals(pool, rows[animal]).to_frame(index=False)
    calendar = findings.problem.calendar
    index["time"] = np.array(calendar.levels)[calendar.time[time, np.minimum(units[:, 0], calendar.time.shape[1] - 1)]]
    return pd.DataFrame(diagnostics.describe(draws, level), pd.MultiIndex.from_frame(index))


def _animals(pool: Pool, rows: np.ndarray) -> pd.Index:
    """Rows by the names that `states` gives them."""
    names = np.concatenate([data._animals() for data in pool.sets])[rows]
    if len(pool.sets) == 1:
        return pd.Index(names, name="animal")
    sets = np.repeat(np.arange(len(pool.sets)), [len(data.freq) for data in pool.sets])[rows]
    return pd.MultiIndex.from_arrays([sets, names], names=["data", "animal"])
