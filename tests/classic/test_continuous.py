import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

from zdeep.classic import Diffusion, LQGMixture, car_on_hill, power_iteration
from zdeep.core.errors import InputError

AXIS = np.linspace(-3, 3, 61)


def plane(**changes):
    settings = {"drift": lambda x: -x, "noise": lambda _: np.eye(2), "cost": lambda _: 1.0, "axes": [AXIS] * 2}
    return Diffusion(**settings | {"dt": 0.02} | changes)


def test_a_step_has_the_mean_and_covariance_of_correlated_noise():
    noise, control = np.array([[1.0, 0.0], [0.6, 0.8]]), np.array([2.0, -1.0])
    problem = plane(noise=lambda _: noise, sigma=1.5)
    state = problem.nearest([0.5, -1.0])
    prob = problem.transitions(control)[[state]].toarray()[0]
    mean = 0.98 * np.array([0.5, -1.0]) + 0.02 * noise @ control
    np.testing.assert_allclose(prob @ problem.points, mean, atol=1e-4)
    np.testing.assert_allclose(np.cov(problem.points.T, aweights=prob, ddof=0), 0.045 * noise @ noise.T, atol=1e-4)


def test_the_grid_and_the_lqg_mixture_agree():
    weights, means = np.array([1.0, 0.5]), np.array([[-1.0], [1.5]])
    mixture = LQGMixture([[-0.5]], [[2.0]], [[0.6]], weights, means, [[[4.0]], [[4.0]]], duration=1.0, sigma=0.4)
    axis = np.linspace(-4, 4, 321)
    problem = Diffusion(lambda x: -0.5 * x, lambda _: [[2.0]], lambda x: 0.3 * x[:, 0] ** 2, [axis], 0.004, sigma=0.4)
    final = -np.log(np.exp(-2 * (problem.points - means.T) ** 2) @ weights)
    solution, inner = problem.lmdp.solve_finite(250, final)[0], np.abs(axis) < 2
    np.testing.assert_allclose(mixture.cost_to_go(problem.points, time=1.0), final, atol=1e-8)
    np.testing.assert_allclose(mixture.cost_to_go(problem.points)[inner], solution.cost_to_go[inner], atol=0.01)
    np.testing.assert_allclose(mixture.control(problem.points)[inner], problem.feedback(solution)[inner], atol=0.01)


def test_a_long_lqg_problem_has_the_algebraic_riccati_gain():
    a, b, x = np.array([[0.0, 1.0], [0.0, -0.2]]), np.array([[0.0], [1.0]]), np.array([[1.0, -2.0]])
    mixture = LQGMixture(a, b, np.eye(2), [1, 2], [[1, 0], [-3, 1]], [np.eye(2)] * 2, duration=40, sigma=2)
    np.testing.assert_allclose(mixture.control(x), -4 * x @ solve_continuous_are(a, b, np.eye(2), [[1 / 4]]) @ b)


def test_z_iteration_parks_1000_cars_of_1000():
    car = car_on_hill()
    solution = car.lmdp.solve()
    np.testing.assert_allclose(-power_iteration(car.lmdp.mdp).log_z, solution.cost_to_go, atol=1e-7)
    starts = np.random.default_rng(0).uniform([-3, -9], [3, 9], (1000, 2))
    assert car.goal(car.simulate(car.feedback(solution), starts, 600)[-1]).all()
    assert car.goal(car.simulate(0 * car.feedback(solution), starts, 600)[-1]).mean() < 0.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plane(dt=1e-4), "state 0.*half a cell"),
        (lambda: plane(noise=lambda _: [[1.0], [1.0]]), "half a cell"),
        (lambda: plane(goal=lambda x: x[:, 0] > 9), "no grid point"),
        (lambda: plane(axes=[AXIS, AXIS**3]), "axis 1"),
        (lambda: plane(drift=lambda x: x[:, 0]), "drift"),
        (lambda: plane(cost=lambda x: np.where(x[:, 1] > 2.95, np.inf, 0)), "state 60"),
        (lambda: LQGMixture([[0]], [[1]], [[-1]], [1], [[0]], [[[1]]], 1), "cost must be positive semidefinite"),
        (lambda: LQGMixture([[0]], [[1]], [[1]], [1, 1], [[0]], [[[1]]], 1), "weights"),
        (lambda: LQGMixture([[0]], [[1]], [[1]], [1], [[0]], [[[1]]], 1).control([[0]], time=2), "time"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
