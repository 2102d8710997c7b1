"""Maximising a density's flat part from several starts, and its curvature there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cmrjax._arrays import in_float64
from cmrjax.engine import compiler, devices

_BOUND = 25.0  # a logit past this is 0 or 1 for every purpose
_SAME = 1e-4
_STEP = 1e-4
_NOWHERE = 1e300  # the loss where the density is not finite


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


class _Peak(NamedTuple):
    loss: float
    x: np.ndarray


def maximise(density: Any, centre: np.ndarray, spread: np.ndarray, starts: int, rng: np.random.Generator) -> Optimum:
    """Climb from `starts` points, and from up to three times as many while no two reach the same best height."""
    with in_float64():
        loss, peaks, agree = _Loss(density, spread), list[_Peak](), 0
        while len(peaks) < starts or (agree < 2 and starts > 1 and len(peaks) < 3 * starts):
            boldness = min(len(peaks) + 0.3, 2)
            peaks.append(loss.climb(centre + spread * rng.uniform(-1, 1, len(centre)) * boldness))
            best = min(peaks, key=lambda peak: peak.loss)
            agree = sum(peak.loss < best.loss + _SAME for peak in peaks)
        best, information, left_to_gain = loss.polish(best)
    return Optimum(
        x=best.x,
        value=-float(best.loss),
        information=information,
        converged=left_to_gain < 1e-3 and best.loss < _NOWHERE,
        agree=agree,
        starts=len(peaks),
    )


def profile_end(
    density: Any, optimum: Optimum, spread: np.ndarray, height: Callable[[np.ndarray], np.ndarray], drop: float
) -> np.ndarray | None:
    """Where `height` is greatest, among the points whose density is within `drop` of the optimum's; None if not found.

    `height` takes points (coordinate, point).
    """
    from scipy.optimize import minimize

    steps = _STEP * np.eye(len(spread))

    def depth(u: np.ndarray) -> tuple[float, np.ndarray]:
        heights = height((np.vstack([u, u + steps, u - steps]) * spread).T)
        up, down = np.split(heights[1:], 2)
        return -heights[0], (down - up) / (2 * _STEP)

    with in_float64():
        loss, bounds = _Loss(density, spread), [(-_BOUND / width, _BOUND / width) for width in spread]
        within = {
            "type": "ineq",
            "fun": lambda u: drop - optimum.value - loss(u * spread)[0],
            "jac": lambda u: -loss(u * spread)[1] * spread,
        }
        for reach in (4, 2, 8):  # the optimum is on a plateau, where nothing shows the way
            start = np.clip(optimum.x, -reach, reach) / spread
            found = minimize(
                depth,
                start,
                jac=True,
                method="SLSQP",
                bounds=bounds,
                constraints=within,
                options={"maxiter": 300, "ftol": 1e-8},
            )
            if found.success and within["fun"](found.x) > -1e-3:  # type: ignore[operator]
                return np.asarray(found.x * spread)
    return None


class _Loss:
    """Minus a density's flat part. Use it under `in_float64`."""

    def __init__(self, density: Any, spread: np.ndarray) -> None:
        device = devices.nearest()[0]
        self.function = compiler.compiled(value_and_gradient, density, [density.shape], None, [device])
        self.leaves, self.spread = jax.device_put(jax.tree.leaves(density), device), spread
        self.spare = np.zeros(density.shape[0] - len(spread))

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and its gradient."""
        both = -np.asarray(self.function(self.leaves, np.concatenate([x, self.spare])))[: 1 + len(x)]
        return (both[0], both[1:]) if np.isfinite(both).all() else (_NOWHERE, np.zeros_like(x))

    def climb(self, x: np.ndarray) -> _Peak:
        """L-BFGS from this point, in coordinates divided by their spread."""
        from scipy.optimize import minimize

        # The first step is as long as the gradient, and would leap to a bound unless the loss is scaled down.
        scale = max(float(np.linalg.norm(self(x)[1] * self.spread)), 1.0)

        def scaled(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self(u * self.spread)
            return value / scale, gradient * self.spread / scale

        options = {"ftol": 1e-15, "gtol": 1e-7 / scale, "maxiter": 3000, "maxcor": 30}
        bounds = [(-_BOUND / width, _BOUND / width) for width in self.spread]
        found = minimize(scaled, x / self.spread, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return _Peak(loss=found.fun * scale, x=found.x * self.spread)

    def polish(self, peak: _Peak) -> tuple[_Peak, np.ndarray, float]:
        """Gain the last digits by Newton's method. Also returns the curvature, and what the last step promised."""
        curvature, gain = self.curvature(peak.x), 0.0
        for _ in range(3):
            _, gradient = self(peak.x)
            step = np.linalg.pinv(curvature, 1e-10, hermitian=True) @ gradient
            gain = abs(gradient @ step) / 2
            stepped = _Peak(loss=self(peak.x - step)[0], x=peak.x - step)
            if gain < 1e-12 or stepped.loss > peak.loss:
                break
            peak, curvature = stepped, self.curvature(stepped.x)
        return peak, curvature, gain

    def curvature(self, x: np.ndarray) -> np.ndarray:
        """The Hessian, by central differences of the gradient."""
        steps = _STEP * self.spread
        rows = np.array([self(x + step)[1] - self(x - step)[1] for step in np.diag(steps)]) / (2 * steps[:, None])
        return (rows + rows.T) / 2
