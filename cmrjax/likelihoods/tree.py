"""The backward recursion, over a tree in which pieces of history share their endings.

A branch stands for one step and everything after it in its piece. Its `beta[a]` is the chance of all that, for an
animal that begins the step in state a:

    beta[branch, a] = seed[branch, a] + sum over b of move[a, b] * like[b] * beta[parent, b]

`like` is the chance of the step's event. The `seed` is the chance of dying, where the animal is never seen again, and
otherwise 0. The first branches are roots, which have only a seed. Any axes after those of the states are carried along.
"""

import jax
import jax.numpy as jnp
import numpy as np

from cmrjax._arrays import Array, pytree, static, xp


@pytree
class Tree:
    """Parents come before their children. The last branch is a spare, which fills up the rounds."""

    links: Array  # (branch, 3): the parent, the row of `move` and the row of `like`
    rounds: Array | None  # (round, width): branches to take together; None to take one at a time
    roots: int = static()

    def __call__(self, move: Array, like: Array, seed: Array) -> Array:
        """`beta`, from `move` (row, state, state, ...), `like` (row, state, ...) and `seed` (branch, state, ...)."""
        numpy = xp(move, like, seed)
        carried = np.broadcast_shapes(move.shape[3:], like.shape[2:], seed.shape[2:])
        seed = numpy.broadcast_to(seed, (*seed.shape[:2], *carried))
        if numpy is np:
            return self._in_numpy(move, like, seed)
        if self.rounds is None:
            return _one_at_a_time(move, like, seed, jnp.asarray(self.links), self.roots)

        def take_round(beta: Array, branches: Array) -> tuple[Array, None]:
            parent, move_row, like_row = jnp.asarray(self.links)[branches].T
            ahead = like[like_row] * beta[parent]
            return beta.at[branches].add((move[move_row] * ahead[:, None]).sum(2)), None

        move, like = jnp.asarray(move), jnp.asarray(like)
        return jax.lax.scan(take_round, seed, self.rounds)[0]

    def _in_numpy(self, move: np.ndarray, like: np.ndarray, seed: np.ndarray) -> np.ndarray:
        beta, spare = np.array(seed), len(seed) - 1
        for branches in np.arange(self.roots, spare)[:, None] if self.rounds is None else self.rounds:
            branches = branches[branches != spare]
            parent, move_row, like_row = self.links[branches].T
            beta[branches] += np.einsum("nab...,nb...->na...", rows_of(move, move_row), like[like_row] * beta[parent])
        return beta


def rows_of(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`table[rows]`, left to broadcasting if the table has only one."""
    return table if len(table) == 1 else table[rows]


# XLA turns the two loops below into plain machine loops that work in place, but only if every read of a buffer comes
# after that turn's write to it. Otherwise it copies the whole buffer in each turn. So a turn hands its result to the
# next, which begins by storing it.


def _row(table: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(table, index, 0, keepdims=False, allow_negative_indices=False)


def _store(table: Array, index: Array, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(table, value, index, 0, allow_negative_indices=False)


def _add(table: Array, index: Array, value: Array) -> Array:
    """Add to one row, summing over the carried axes that the table lacks."""
    lacking = tuple(axis for axis, size in enumerate(table.shape[1:]) if size < value.shape[axis])
    return _store(table, index, _row(table, index) + value.sum(lacking, keepdims=True))


def _sum_states(array: Array, axis: int) -> Array:
    """A sum written out term by term, which fuses with its neighbours as a reduction does not."""
    terms = [jax.lax.index_in_dim(array, state, axis, keepdims=False) for state in range(array.shape[axis])]
    return sum(terms[1:], terms[0])


def _values(move: Array, like: Array, seed: Array, links: Array, roots: int) -> Array:
    def turn(branch: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        beta, gained = carry
        beta = _add(beta, branch - 1, gained)
        parent, move_row, like_row = _row(links, branch)
        ahead = _row(like, like_row) * _row(beta, parent)
        return beta, _sum_states(_row(move, move_row) * ahead[None], 1)

    return jax.lax.fori_loop(roots, len(links), turn, (seed, jnp.zeros_like(seed[0])))[0]


def _values_and_record(move: Array, like: Array, seed: Array, links: Array, roots: int) -> tuple[Array, tuple]:
    beta = _values(move, like, seed, links, roots)
    return beta, (move, like, links, beta)


def _slopes(roots: int, record: tuple, by_beta: Array) -> tuple[Array, Array, Array, None]:
    """The chain rule, from the last branch to the first. Each branch hands its slope on to its parent."""
    move, like, links, beta = record
    last = len(links) - 2

    def turn(done: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        by_move, by_like, by_beta, slope = carry
        parent, move_row, like_row = _row(links, last - done)
        event, later = _row(like, like_row), _row(beta, parent)
        by_ahead = _sum_states(_row(move, move_row) * slope[:, None], 0)
        by_move = _add(by_move, move_row, slope[:, None] * (event * later)[None])
        by_like = _add(by_like, like_row, by_ahead * later)
        by_beta = _add(by_beta, parent, by_ahead * event)
        return by_move, by_like, by_beta, _row(by_beta, last - done - 1)

    start = (jnp.zeros_like(move), jnp.zeros_like(like), by_beta, by_beta[last])
    by_move, by_like, by_seed, _ = jax.lax.fori_loop(0, last + 1 - roots, turn, start)
    return by_move, by_like, by_seed, None


_one_at_a_time = jax.custom_vjp(_values, nondiff_argnums=(4,))
_one_at_a_time.defvjp(_values_and_record, _slopes)
