"""`zdeep.functional`, against arithmetic of 120 digits, known values and the oracle."""

import itertools
import math

import mpmath
import numpy as np
import pytest
import torch

import zdeep
from zdeep import functional as zf

POWERS = [0.0, 1e-30, 1e-12, 1e-6, 1e-3, 0.3, 1.0]
PRECISIONS = [(torch.float32, 2e-5), (torch.float64, 1e-11)]
INF = math.inf


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(120):
        yield


def power_mean(logs, weights, power):
    if not power:
        return float(sum(mpmath.mpf(w) * x for w, x in zip(weights, logs, strict=True)))
    p = mpmath.mpf(power)
    return float(mpmath.log(sum(w * mpmath.exp(p * x) for w, x in zip(weights, logs, strict=True))) / p)


@pytest.mark.parametrize(("dtype", "within"), PRECISIONS)
@pytest.mark.parametrize("power", POWERS)
def test_interpolate_is_the_power_mean(dtype, within, power):
    pairs = [(0.5, 2.0), (3.0, -1.0), (-5000.0, 4000.0), (700.0, -700.0), (-1000.0, -1000.5)]
    for (log_z, target), alpha in itertools.product(pairs, [0.0, 2**-30, 0.25, 1 - 2**-12, 1.0]):
        found = zf.interpolate(torch.tensor(log_z, dtype=dtype), torch.tensor(target, dtype=dtype), alpha, power)
        expected = power_mean([log_z, target], [1 - mpmath.mpf(alpha), mpmath.mpf(alpha)], power)
        assert found.dtype == dtype
        assert float(found) == pytest.approx(expected, rel=within, abs=within)


@pytest.mark.parametrize("power", [0.0, 0.5, 1.0])
def test_interpolate_where_z_is_0(power):
    log_z = torch.tensor([1.0, -INF, -INF, 1.0, -INF], requires_grad=True)
    target, alpha = torch.tensor([-INF, 2.0, -INF, -INF, 2.0]), torch.tensor([0.75, 0.25, 0.5, 0.0, 1.0])
    found = zf.interpolate(log_z, target, alpha, power)
    mixed = [x + math.log(0.25) / power for x in (1, 2)] if power else [-INF, -INF]
    assert found.tolist() == pytest.approx([*mixed, -INF, 1, 2])
    assert torch.autograd.grad(found.sum(), log_z)[0].isfinite().all()


@pytest.mark.parametrize(("dtype", "within"), PRECISIONS)
@pytest.mark.parametrize("power", POWERS)
def test_the_loss_and_its_gradient(dtype, within, power):
    gaps = [0.0, 2**-20, -(2**-10), 2**-5, 2**-4, -0.125, 1.0, -3.0, 50.0, -5000.0]
    log_z = torch.zeros(len(gaps), dtype=dtype, requires_grad=True)
    found = zf.z_learning_loss(log_z, torch.tensor(gaps, dtype=dtype), power)
    p = mpmath.mpf(power)
    values = [float((mpmath.exp(p * u) - p * u - 1) / p**2) if p else u * u / 2 for u in gaps]
    slopes = [float((1 - mpmath.exp(p * u)) / p) if p else -u for u in gaps]
    assert found.tolist() == pytest.approx(values, rel=within, abs=0)
    assert torch.autograd.grad(found.sum(), log_z)[0].tolist() == pytest.approx(slopes, rel=within, abs=0)


@pytest.mark.parametrize("power", [0.01, 0.5, 1.0])
def test_the_loss_at_its_extremes(power):
    log_z = torch.tensor([0.0, -INF, 0.0], requires_grad=True)
    found = zf.z_learning_loss(log_z, torch.tensor([-INF, -INF, 1e5]), power)
    gradient = torch.autograd.grad(found.sum(), log_z)[0]
    assert found[:2].tolist() == [INF, 0]
    assert gradient[:2].tolist() == pytest.approx([1 / power, 0])
    assert -INF < gradient[2] < -1e20 < 1e20 < found[2] < INF


@pytest.mark.parametrize("power", [0.0, 0.4, 1.0])
def test_a_small_gradient_step_on_the_loss_is_interpolation(power):
    log_z, target = torch.tensor([0.3, 2.0]).double().requires_grad_(), torch.tensor([1.5, -1.0]).double()
    gradient = torch.autograd.grad(zf.z_learning_loss(log_z, target, power).sum(), log_z)[0]
    assert torch.allclose((zf.interpolate(log_z, target, 1e-7, power) - log_z) / 1e-7, -gradient, rtol=1e-5)
    assert torch.autograd.gradcheck(lambda x: zf.interpolate(x, target, 0.3, power), log_z)


@pytest.mark.parametrize(("power", "chance"), [(0.0, 5.54485e-5), (1.0, 0.995481)])
def test_the_backups_on_the_bet(power, chance):
    """0 for sure, or +10 with probability 0.01 and else -10."""
    prob, reward = torch.tensor([[1.0, 0.0], [0.01, 0.99]]), torch.tensor([[0.0, math.nan], [10.0, -10.0]])
    assert float(zf.backup(torch.zeros(2, 2), reward, prob, power=power).softmax(0)[1]) == pytest.approx(chance, 1e-5)


def test_a_backup_has_every_term_and_knows_dead_ends():
    assert zf.backup(torch.tensor(4.0), torch.tensor(-1.0), beta=3.0, mu=-2.0, gamma=0.5) == -3
    landed, prob = torch.tensor([[0.0, -INF], [-INF, -INF]], requires_grad=True), torch.tensor([0.25, 0.75])
    for power, expected in [(0, -INF), (0.5, math.log(1 / 16)), (1, math.log(1 / 4))]:
        found = zf.backup(landed, torch.zeros(()), prob, power=power)
        assert found.tolist() == pytest.approx([expected, -INF])
        assert torch.autograd.grad(found[0], landed)[0].isfinite().all()


@pytest.fixture(scope="module")
def world():
    """Five live states and a terminal one, three actions, and any state as an outcome."""
    random = np.random.default_rng(0)
    prob, reward = random.dirichlet(np.ones(6), (5, 3)), -random.random((5, 3, 6))
    mdp = zdeep.TabularMDP.from_transitions(*np.indices(prob.shape).reshape(3, -1), prob.ravel(), reward.ravel(), [5])
    return mdp, torch.from_numpy(reward), torch.from_numpy(prob)


@pytest.mark.parametrize(("backup", "power"), [("variational", 0.0), ("averaged", 1.0)])
def test_the_oracles_log_z_is_a_fixed_point(world, backup, power):
    mdp, reward, prob = world
    log_z = torch.from_numpy(zdeep.exact.solve(mdp, beta=2.0, mu=-1.5, gamma=0.9, backup=backup).log_z)
    log_z_sa = zf.backup(log_z, reward, prob, beta=2.0, mu=-1.5, gamma=0.9, power=power)
    assert torch.allclose(log_z_sa.logsumexp(1), log_z[:5])
    for in_logs in (True, False):
        assert zf.belief_loss(log_z[:5], log_z_sa, in_logs=in_logs).max() < 1e-15


def test_the_belief_loss_by_hand():
    log_z, log_z_sa = torch.tensor(2.0).log(), torch.tensor([1.0, 4.0, 0.0]).log().requires_grad_()
    assert zf.belief_loss(log_z, log_z_sa).item() == pytest.approx(math.log(2.5) ** 2 / 2)
    on_z = zf.belief_loss(log_z, log_z_sa, in_logs=False)
    assert on_z.item() == pytest.approx(9)
    assert torch.autograd.grad(on_z, log_z_sa)[0].tolist() == pytest.approx([6, 24, 0])
    assert zf.belief_loss(log_z, torch.full((2,), -INF), in_logs=False).item() == pytest.approx(4)
    assert zf.belief_loss(log_z, torch.tensor([500.0]), in_logs=False).isfinite()


@pytest.mark.parametrize("power", POWERS)
def test_retrace_is_a_power_mean_of_n_step_sums(power):
    generator = torch.Generator().manual_seed(0)
    delta, carry = torch.randn(5, 2, generator=generator).double(), torch.rand(5, 2, generator=generator).double()
    carry[2, 0], carry[1, 1] = 0, 1
    found = zf.retrace(delta, carry, power)
    for t, n in itertools.product(range(5), range(2)):
        goes_on = [mpmath.mpf(c) for c in carry[t:-1, n].tolist()] + [0]
        weights = [mpmath.fprod(goes_on[:k]) * (1 - goes_on[k]) for k in range(5 - t)]
        assert float(found[t, n]) == pytest.approx(power_mean(delta[t:, n].cumsum(0).tolist(), weights, power))


@pytest.mark.parametrize("power", [0.0, 1.0])
def test_a_dead_end_does_not_cross_a_cut(power):
    assert zf.retrace(torch.tensor([1.0, 2.0, -INF]), torch.tensor([0.0, 1.0, 0.0]), power).tolist() == [1, -INF, -INF]


@pytest.mark.parametrize("bad", [-0.1, 1.5, math.nan])
def test_a_power_or_step_size_out_of_range_is_refused(bad):
    x = torch.zeros(2)
    for call in (zf.z_learning_loss, zf.retrace, zf.backup, lambda *given, power: zf.interpolate(*given, 0.5, power)):
        with pytest.raises(zdeep.InputError, match="power must be from 0 to 1"):
            call(x, x, power=bad)
    with pytest.raises(zdeep.InputError, match="alpha"):
        zf.interpolate(x, x, bad)


def test_the_example_of_a_loop_agrees_with_the_oracle(examples, oracle_of):
    example, maze = examples["own_loop"], zdeep.envs.Maze(size=7, loops=0.3)
    cells, exact = example.exact_log_z(maze)
    oracle = oracle_of(maze, beta=example.BETA, mu=example.MU)
    assert exact == pytest.approx(oracle.solution.log_z[oracle.listing.index(cells)])
    with torch.random.fork_rng():
        assert example.train(maze)(cells).logsumexp(1).tolist() == pytest.approx(exact, abs=0.1)
