"""Maximising a density's flat part from several starts, and its curvature there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cmrjax.engine import compiler

_BOUND = 25.0  # a logit past this is 0 or 1 for every purpose
_SAME = 1e-4


class Optimum(NamedTuple):
    """`agree` of the `starts` reached this maximum. `information` is minus the Hessian."""

    x: np.ndarray
    value: float
    information: np.ndarray
    converged: bool
    agree: int
    starts: int


def value_and_gradient(density: Any, x: jax.Array) -> jax.Array:
    """`density.flat` and its gradient, as one array."""
    value, gradient = jax.value_and_grad(density.flat)(x)
    return jnp.append(value, gradient)


def maximise(density: Any, centre: np.ndarray, spread: np.ndarray, starts: int, rng: np.random.Generator) -> Optimum:
    """Climb from `starts` points, and from up to three times as many while no two reach the same best height."""
    from scipy.optimize import minimize

    function = compiler.compiled(
        value_and_gradient, density, [centre.shape], None, jax.local_devices(backend="cpu")[:1]
    )

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        result = -np.asarray(function(leaves, x))
        return (result[0], result[1:]) if np.isfinite(result).all() else (1e300, np.zeros_like(x))

    def climb(x: np.ndarray) -> Any:
        # The first step is as long as the gradient, and would leap to a bound unless the loss is scaled down.
        scale = max(float(np.linalg.norm(loss(x)[1] * spread)), 1.0)

        def scaled(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = loss(u * spread)
            return value / scale, gradient * spread / scale

        options = {"ftol": 1e-15, "gtol": 1e-7 / scale, "maxiter": 3000, "maxcor": 30}
        bounds = [(-_BOUND / each, _BOUND / each) for each in spread]
        found = minimize(scaled, x / spread, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return found.fun * scale, found.x * spread

    def information(x: np.ndarray) -> np.ndarray:
        steps = np.diag(1e-4 * spread)
        rows = np.array([loss(x + step)[1] - loss(x - step)[1] for step in steps]) / (2e-4 * spread[:, None])
        return (rows + rows.T) / 2

    with jax.enable_x64(True):
        leaves, climbs, agree = (
            jax.device_put(jax.tree.leaves(density), jax.local_devices(backend="cpu")[0]),
            list[Any](),
            0,
        )
        while len(climbs) < starts or (agree < 2 and len(climbs) < 3 * starts and starts > 1):
            climbs.append(climb(centre + spread * rng.uniform(-1, 1, len(centre)) * min(len(climbs) + 0.3, 2)))
            value, x = min(climbs, key=lambda each: each[0])
            agree = sum(each[0] < value + _SAME for each in climbs)
        curvature, gain = information(x), 0.0
        for _ in range(3):  # Newton's method gains the last digits
            gradient = loss(x)[1]
            step = np.linalg.pinv(curvature, 1e-10, hermitian=True) @ gradient
            gain = abs(gradient @ step) / 2
            if gain < 1e-12 or loss(x - step)[0] > value:
                break
            x = x - step
            value, curvature = loss(x)[0], information(x)
    return Optimum(x, -float(value), curvature, gain < 1e-3 and value < 1e299, agree, len(climbs))
