"""Linear-quadratic-Gaussian control whose final cost is minus the log of a Gaussian mixture (Todorov, Eq. 20)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp
from scipy.special import logsumexp, softmax

from zdeep.classic.rows import require
from zdeep.core.segments import Floats


class LQGMixture:
    """dx = A x dt + B (u dt + sigma dw) at a cost rate x'Qx / 2 + |u|^2 / (2 sigma^2), for `duration`.

    The final cost is `-log sum_k weights[k] exp(-(x - means[k])' precisions[k] (x - means[k]) / 2)`.

    Args:
        drift: A, [D, D].
        noise: B, [D, M].
        cost: Q, [D, D], positive semidefinite.
        weights: [K], positive.
        means: [K, D].
        precisions: [K, D, D], positive semidefinite.
        duration: The time at which the final cost is paid.
        sigma: The scale of the noise.

    Raises:
        InputError: If an argument has another shape or sign, or is not finite.
    """

    def __init__(
        self,
        drift: ArrayLike,
        noise: ArrayLike,
        cost: ArrayLike,
        weights: ArrayLike,
        means: ArrayLike,
        precisions: ArrayLike,
        duration: float,
        sigma: float = 1.0,
    ) -> None:
        require(np.ndim(means) == 2, "means", "of shape [K, D]", np.shape(means))
        require(0 < duration < np.inf, "duration", "positive", duration)
        require(0 < sigma < np.inf, "sigma", "positive", sigma)
        k, d = np.shape(means)
        weight, mean = _shaped(weights, "weights", k), _shaped(means, "means", k, d)
        require((weight > 0).all(), "weights", "positive", weights)
        # A constant last coordinate makes each component's cost-to-go one quadratic form, y'Vy / 2 with y = (x, 1).
        a, q = np.pad(_shaped(drift, "drift", d, d), (0, 1)), np.pad(_quadratic(cost, "cost", d, d), (0, 1))
        b = np.pad(_shaped(noise, "noise", d, *np.shape(noise)[-1:]), ((0, 1), (0, 0)))
        centre = np.concatenate([np.broadcast_to(np.eye(d), (k, d, d)), -mean[:, :, None]], axis=2)
        final = centre.mT @ _quadratic(precisions, "precisions", k, d, d) @ centre
        final[:, d, d] -= 2 * np.log(weight)
        diffusion = sigma**2 * b @ b.T

        def riccati(_: float, flat: Floats) -> Floats:
            v = flat.reshape(final.shape)
            rate = q + a.T @ v + v @ a - v @ diffusion @ v
            rate[:, d, d] += np.trace(diffusion @ v, axis1=1, axis2=2)
            return -rate.ravel()

        path = solve_ivp(riccati, (duration, 0), final.ravel(), "DOP853", dense_output=True, rtol=1e-10, atol=1e-12)
        self.duration, self._forms, self._shape, self._gain = duration, path.sol, final.shape, -(sigma**2) * b

    def cost_to_go(self, x: ArrayLike, time: float = 0.0) -> Floats:
        """v(x, time).

        Args:
            x: [N, D].
            time: From 0 to `duration`.

        Returns:
            [N].
        """
        return -logsumexp(self._components(x, time)[0], axis=1)

    def control(self, x: ArrayLike, time: float = 0.0) -> Floats:
        """Eq. 11: the components' linear laws, each weighted by its share of z.

        Args:
            x: [N, D].
            time: From 0 to `duration`.

        Returns:
            [N, M], the optimal u.
        """
        log_z, gradient = self._components(x, time)
        return np.einsum("nk,nkd->nd", softmax(log_z, axis=1), gradient) @ self._gain

    def _components(self, x: ArrayLike, time: float) -> tuple[Floats, Floats]:
        require(0 <= time <= self.duration, "time", f"between 0 and {self.duration}", time)
        y = np.pad(_shaped(x, "x", *np.shape(x)[:1], self._shape[1] - 1), ((0, 0), (0, 1)), constant_values=1.0)
        gradient = np.einsum("kde,ne->nkd", self._forms(time).reshape(self._shape), y)
        return -0.5 * np.einsum("nkd,nd->nk", gradient, y), gradient


def _shaped(array: ArrayLike, name: str, *shape: int) -> Floats:
    result = np.asarray(array, dtype=float)
    require(result.shape == shape, name, f"of shape {shape}", result.shape)
    require(np.isfinite(result).all(), name, "finite", array)
    return result


def _quadratic(array: ArrayLike, name: str, *shape: int) -> Floats:
    form = _shaped(array, name, *shape)
    form = (form + form.mT) / 2
    require(np.linalg.eigvalsh(form).min() >= -1e-12 * np.abs(form).max(), name, "positive semidefinite", array)
    return form
