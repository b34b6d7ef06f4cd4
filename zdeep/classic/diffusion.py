"""Continuous control problems (Todorov, Eqs. 9 and 10) as linearly solvable MDPs on a grid."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from zdeep.classic import rows
from zdeep.classic.lmdp import LMDP, LMDPSolution
from zdeep.core.errors import InputError
from zdeep.core.segments import Floats, Ints

Field = Callable[[Floats], ArrayLike]
REACH = 4.0  # standard deviations of noise that a step can cover


class Diffusion:
    """dx = drift(x) dt + noise(x) (u dt + sigma dw) at a cost rate cost(x) + |u|^2 / (2 sigma^2).

    Each function takes points [N, D]. A step is Gaussian along the axes that have noise, and interpolated linearly
    along the others.

    Args:
        drift: Gives [N, D].
        noise: Gives [N, D, M], or one [D, M].
        cost: Gives [N], or a number.
        axes: Evenly spaced grid points for each dimension.
        dt: The time that a step takes.
        goal: Gives [N] booleans: where the problem ends, at no further cost.
        sigma: The scale of the noise.

    Attributes:
        points: [S, D], the grid point of each state.
        lmdp: The problem on that grid.

    Raises:
        InputError: If an axis is uneven, the goal holds at no grid point, or one step's noise is under half a cell.
    """

    def __init__(
        self,
        drift: Field,
        noise: Field,
        cost: Field,
        axes: Sequence[ArrayLike],
        dt: float,
        goal: Field | None = None,
        sigma: float = 1.0,
    ) -> None:
        rows.require(0 < dt < np.inf, "dt", "positive", dt)
        rows.require(0 < sigma < np.inf, "sigma", "positive", sigma)
        self.axes = [np.asarray(axis, dtype=float) for axis in axes]
        for index, axis in enumerate(self.axes):
            gaps = np.diff(axis.ravel())
            if axis.ndim != 1 or not gaps.size or not gaps[0] > 0 or not np.allclose(gaps, gaps[0], atol=0):
                raise InputError(f"axis {index} must be two or more evenly spaced, increasing numbers")
        self.drift, self.noise, self.goal, self.dt, self.sigma = drift, noise, goal, dt, sigma
        self.shape = tuple(len(axis) for axis in self.axes)
        self.points = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, len(self.axes))
        self._spacing = np.array([axis[1] - axis[0] for axis in self.axes])
        self._drift = self._on_grid(drift, "drift", len(self.axes))
        self._noise = self._on_grid(noise, "noise", len(self.axes), *np.shape(noise(self.points))[-1:])
        ends = np.zeros(len(self.points), bool) if goal is None else self._on_grid(goal, "goal") > 0
        if goal is not None and not ends.any():
            raise InputError("goal holds at no grid point; widen the goal or refine the axes")
        self.lmdp = LMDP(self.transitions(), dt * self._on_grid(cost, "cost") * ~ends, np.flatnonzero(ends))

    def transitions(self, control: ArrayLike = 0.0) -> sparse.csr_array:
        """One step's probabilities under a control. The grid's edges hold the state in.

        Args:
            control: u, as [M] or [S, M]. At 0 they are the passive dynamics.

        Returns:
            A sparse [S, S].
        """
        push = (self._noise * np.atleast_1d(control)[..., None, :]).sum(axis=2)
        mean = self._in_cells(self.points + self.dt * (self._drift + push))
        spread = self.sigma * np.sqrt(self.dt) * self._noise / self._spacing[:, None]
        noisy = spread.any(axis=(0, 2))
        covariance = spread[:, noisy] @ spread[:, noisy].mT
        # A narrower Gaussian, sampled at grid points, would have the wrong mean and leave the control no choice.
        for state in np.flatnonzero(np.linalg.eigvalsh(covariance).min(axis=1, initial=np.inf) < 0.25)[:1]:
            raise InputError(
                f"at state {state}, x = {self.points[state]}, one step's noise is under half a cell in some direction;"
                " lengthen dt, refine the axes, or choose coordinates in which each axis has noise of its own or none"
            )
        reach = np.ceil(REACH * np.linalg.norm(spread, axis=2).max(axis=0)).astype(int)
        offsets = np.array(list(product(*(range(-r, r + 1) if r else range(2) for r in reach))))
        cells = np.where(noisy, np.round(mean), np.floor(mean)).astype(int)[:, None] + offsets  # [S, K, D]
        gap = cells - mean[:, None]
        factors = [
            np.exp(-0.5 * ((gap[..., noisy] @ np.linalg.inv(covariance)) * gap[..., noisy]).sum(axis=2)),
            *(1 - np.abs(gap[..., axis]) for axis in np.flatnonzero(~noisy)),
            *((cells[..., axis] >= 0) & (cells[..., axis] < size) for axis, size in enumerate(self.shape)),
        ]
        weight = reduce(np.multiply, factors)
        kept = weight > 1e-12
        columns = np.ravel_multi_index(tuple(cells[kept].T), self.shape).astype(np.int32)
        ptr = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
        prob = (weight / (weight * kept).sum(axis=1, keepdims=True))[kept]
        return sparse.csr_array((prob, columns, ptr), shape=(len(mean), len(mean)))

    def feedback(self, solution: LMDPSolution) -> Floats:
        """The control u that shifts the mean of a passive step as the solution's control does.

        Args:
            solution: Of `lmdp`.

        Returns:
            [S, M].
        """
        shift = (solution.control - self.lmdp.passive) @ self.points
        return (np.linalg.pinv(self._noise) @ shift[:, :, None])[:, :, 0] / self.dt

    def nearest(self, x: ArrayLike) -> Ints:
        """The state closest to each point.

        Args:
            x: [..., D].

        Returns:
            [...], the states' numbers.
        """
        cells = np.round(self._in_cells(np.asarray(x, dtype=float))).astype(int)
        return np.ravel_multi_index(tuple(np.moveaxis(cells, -1, 0)), self.shape)

    def simulate(self, feedback: ArrayLike, starts: ArrayLike, steps: int, seed: int = 0) -> Floats:
        """Euler steps of the continuous system, each under its nearest state's control; points stop at the goal.

        Args:
            feedback: [S, M], the control in each state.
            starts: [N, D].
            steps: How many, each of `dt`.
            seed: Of the noise.

        Returns:
            [steps + 1, N, D].

        Raises:
            InputError: If `feedback` or `starts` has another shape.
        """
        law, path, rng = np.asarray(feedback), [np.asarray(starts, dtype=float)], np.random.default_rng(seed)
        rows.require(path[0].shape[1:] == (len(self.axes),), "starts", "of shape [N, D]", path[0].shape)
        rows.require(law.shape == self._noise.shape[::2], "feedback", f"of shape {self._noise.shape[::2]}", law.shape)
        for _ in range(steps):
            x = path[-1]
            kick = self.dt * law[self.nearest(x)] + self.sigma * np.sqrt(self.dt) * rng.normal(
                size=(len(x), len(law.T))
            )
            moved = x + self.dt * np.asarray(self.drift(x)) + (np.asarray(self.noise(x)) @ kick[:, :, None])[:, :, 0]
            moved = np.clip(moved, self.points[0], self.points[-1])
            path.append(moved if self.goal is None else np.where(np.asarray(self.goal(x))[:, None], x, moved))
        return np.array(path)

    def _in_cells(self, x: Floats) -> Floats:
        return np.clip((x - self.points[0]) / self._spacing, 0, np.array(self.shape) - 1)

    def _on_grid(self, field: Field, name: str, *shape: int) -> Floats:
        values, wanted = np.asarray(field(self.points), dtype=float), (len(self.points), *shape)
        rows.require(values.shape in (wanted, shape), f"the result of {name}", f"of shape {wanted}", values.shape)
        values = np.broadcast_to(values, wanted)
        for state in np.nonzero(~np.isfinite(values))[0][:1]:
            raise InputError(f"{name} is not finite at state {state}, x = {self.points[state]}")
        return values


def car_on_hill(cells: int = 101, dt: float = 0.05) -> Diffusion:
    """Todorov's Fig. 5: park at position 2.5, up the side of a valley, with little speed. x is (position, speed).

    Args:
        cells: The grid points along each axis.
        dt: The time that a step takes.

    Returns:
        The problem.

    Raises:
        InputError: If the grid is too coarse for the goal, or for one step's noise.
    """

    def drift(x: Floats) -> Floats:
        position, speed = x.T
        slope = 2 * position * np.exp(-(position**2) / 2)
        cosine = 1 / np.sqrt(1 + slope**2)
        return np.stack([speed * cosine, -9.8 * slope * cosine - 0.5 * speed], axis=1)

    return Diffusion(
        drift,
        noise=lambda _: [[0.0], [1.0]],
        cost=lambda _: 5.0,
        axes=[np.linspace(-3, 3, cells), np.linspace(-9, 9, cells)],
        dt=dt,
        goal=lambda x: (np.abs(x[:, 0] - 2.5) < 0.05) & (np.abs(x[:, 1]) < 0.2),
    )
