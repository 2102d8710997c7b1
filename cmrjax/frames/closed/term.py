"""The part of the likelihood for closed periods.

An animal that is present in a period is of class k with `pi[k]`. It is first caught, within that period, at t with

    first[k, t] = pi[k] * p[k, t] * the product of 1 - p[k, s] over the period's earlier occasions s

The sum over k and t is `caught`, the chance of being caught in the period at all. A history begins with
first / caught, which makes the likelihood conditional. The full one gains, for each period and group with n caught,

    log N! - log (N - n)! + n * log caught + (N - n) * log (1 - caught)
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cmrjax._arrays import Array, complement, pytree, ratio, safe_log, scan, xp
from cmrjax._axes import NODE, TIME, after_missed
from cmrjax.frames.base import Setting, Term
from cmrjax.frames.sampled import CAUGHT, log_unseen
from cmrjax.likelihoods.quadrature import Quadrature


class Catch(NamedTuple):
    """Arrays that end in (time or period, node, unit)."""

    first_capture: Array
    caught: Array  # by period; the same at every quadrature node
    size: Array | None  # N by period, where it is a parameter
    grids: Mapping[str, Array]  # the parameters, for simulation


@pytree
class Closure(Term):
    """The term, for a model with `p` by class and capture, and `pi` by class."""

    within: Array  # (period, occasion, 1, 1): 1 where the occasion is in the period
    opens: Array  # (occasion, 1, 1)
    animals: Array | None  # caught in each (period, 1, unit), where N is a parameter

    def arrival(self, grids: Mapping[str, Array], setting: Setting) -> Catch:
        p = after_missed(grids["p"])[:, 0]
        pi = after_missed(grids["pi"]) if "pi" in grids else np.ones((1, 1, 1, 1))
        numpy = xp(p, pi, self.opens)

        def occasion(waiting: Array, opens: Array, pi: Array, p: Array) -> tuple[Array, Array]:
            waiting = numpy.where(opens, pi, waiting)
            return waiting * (1 - p), waiting * p

        nobody = numpy.zeros((len(p), *np.broadcast_shapes(p.shape[NODE:], pi.shape[NODE:])), p.dtype)
        _, first = scan(occasion, nobody, (self.opens, pi, p), setting.occasions)
        caught = setting.quadrature.mean((self.within * first.sum(0)).sum(TIME))
        first = ratio(first, (self.within * caught[:, None]).sum(0))
        size = None
        if self.animals is not None:
            size = self.animals / (self.within * self.opens * after_missed(grids[CAUGHT])).sum(TIME)
        return Catch(first_capture=_by_state(first, len(setting.move)), caught=caught, size=size, grids=grids)

    def uncaught(self, arrival: Catch, quadrature: Quadrature) -> Array:
        if self.animals is None:
            return 0.0
        assert arrival.size is not None
        caught, size = arrival.caught[:, :1], arrival.size[:, :1]
        return (self.animals * safe_log(caught) + log_unseen(size, self.animals, safe_log(complement(caught)))).sum()


def _by_state(by_class: Array, states: int) -> Array:
    """An animal of class k is first caught in the model's state k."""
    if len(by_class) == 1:
        return by_class[0]
    return xp(by_class).pad(by_class, [(0, states - len(by_class)), (0, 0), (0, 0), (0, 0)])[:, None]
