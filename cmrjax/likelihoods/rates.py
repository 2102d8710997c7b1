"""Movement and death in continuous time.

With the rates `moves[a, b]` and `deaths[a]`, each times the interval's length, the chance of ending it alive in b is

    exp(Q)[a, b],  where Q = moves - diag(deaths + the sum of each row of moves)
"""

import numpy as np

from cmrjax._arrays import Array, scan, xp

_SQUARINGS, _TERMS = 12, 6  # good to about 1e-12 for rates up to 100 an interval
_FASTEST = 1000.0  # an interval; by then the start is forgotten


def transitions(moves: Array, deaths: Array) -> Array:
    """exp(Q), from arrays (state, state, ...) and (state, ...). A move that cannot be made stays exactly 0."""
    numpy, states = xp(moves, deaths), len(moves)
    identity = np.eye(states).reshape(states, states, *(1,) * (moves.ndim - 2))
    moves = numpy.minimum(moves, _FASTEST / states) * (1 - identity)
    small = (moves - identity * (moves.sum(1) + deaths)[:, None]) / 2**_SQUARINGS

    # Working with exp(Q) - 1 keeps the digits of a small Q.
    def add_term(carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        change, order = carry
        return ((small + _product(small, change)) / order, order - 1), None

    def square(change: Array) -> tuple[Array, None]:
        return 2 * change + _product(change, change), None

    (change, _), _ = scan(add_term, (numpy.zeros_like(small), numpy.full((), _TERMS, small.dtype)), (), _TERMS)
    change, _ = scan(square, change, (), _SQUARINGS)
    return numpy.maximum(identity + change, 0)


def _product(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right).sum(1)
