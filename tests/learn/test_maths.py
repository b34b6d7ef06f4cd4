import math
from functools import partial

import pytest
import torch

from zdeep.core.ensemble import Ensemble
from zdeep.learn.collect import Rollout
from zdeep.learn.interpolate import mean_by_group
from zdeep.learn.regress import power_loss, z_loss
from zdeep.learn.settings import OptimSettings
from zdeep.learn.soap import Soap
from zdeep.learn.sources import Replay
from zdeep.nets.heads import model_backup
from zdeep.protocol.env import Outcomes
from zdeep.protocol.sampling import draw

geometric_loss, arithmetic_loss = partial(power_loss, power=0), partial(power_loss, power=1)


def test_the_two_backups_on_the_bet():
    outcomes = Outcomes(None, torch.tensor([[[0.01, 0.99, 0.0]]]), torch.tensor([[[10.0, -10.0, 99.0]]]))
    landed = torch.tensor([[[0.0, 0.0, math.nan]]])  # an outcome that cannot happen must not matter
    found = [
        float(model_backup(landed, outcomes, torch.ones(1), Ensemble(backup=b))) for b in ("variational", "averaged")
    ]
    assert found == pytest.approx([-9.8, math.log(0.01 * math.exp(10) + 0.99 * math.exp(-10))])


def test_a_gradient_step_is_geometric_interpolation():
    log_z = torch.tensor(math.log(2.0), requires_grad=True)
    geometric_loss(log_z, torch.tensor(math.log(32.0))).backward()
    assert (log_z - 0.25 * log_z.grad).exp().item() == pytest.approx(2**0.75 * 32**0.25)


@pytest.mark.parametrize(("loss", "z"), [(geometric_loss, 4.0), (arithmetic_loss, 5.0), (z_loss, 5.0)])
def test_each_loss_rests_at_its_own_mean(loss, z):
    log_z = torch.tensor(math.log(z), requires_grad=True)
    loss(log_z, torch.tensor([2.0, 8.0]).log()).sum().backward()
    assert log_z.grad.item() == pytest.approx(0, abs=1e-4)


def test_the_papers_loss_is_blind_far_down_and_none_overflows():
    log_z = torch.tensor([-100.0, 0.0], requires_grad=True)
    z_loss(log_z, torch.tensor([-90.0, 500.0])).sum().backward()
    assert log_z.grad[0] == 0
    assert -math.inf < log_z.grad[1] < 0
    assert arithmetic_loss(torch.zeros(1), torch.tensor([500.0])).isfinite()


def test_the_learners_loss_goes_on_along_its_tangent():
    log_z = torch.zeros(3, requires_grad=True)
    power_loss(log_z, torch.tensor([2.0, 4.0, 1e9]), 0.5, steepest=2).sum().backward()
    assert log_z.grad.tolist() == pytest.approx([-2 * math.expm1(x) for x in (1, 2, 2)])


@pytest.mark.parametrize(("power", "z"), [(0, 4), (1e-9, 4), (0.5, 4.5), (1, 5)])
def test_the_mean_of_each_group(power, z):
    found = mean_by_group(torch.tensor([0, 2, 0]), 3, power)(torch.tensor([2.0, 7.0, 8.0]).log())
    assert found.exp().tolist() == pytest.approx([z, 1, 7])


def test_draw_follows_its_weights_and_never_takes_a_zero():
    counts = draw(torch.tensor([[0.0, 1.0, 0.0, 3.0, 0.0]]).expand(40_000, -1), torch.Generator().manual_seed(0))
    assert set(counts.tolist()) == {1, 3}
    assert (counts == 3).double().mean() == pytest.approx(0.75, abs=0.01)


def descend(make_step, steps):
    torch.manual_seed(0)
    layer = torch.nn.Linear(8, 6)
    x = torch.randn(64, 8) * torch.logspace(0, -2, 8) @ torch.linalg.qr(torch.randn(8, 8)).Q
    y, step = x @ torch.randn(8, 6), make_step(layer)
    for i in range(steps):
        (loss := (layer(x) - y).square().mean()).backward()
        step(0.05 * (1 - i / steps))
    return loss.item()


def ours(every):
    return lambda layer: Soap(layer.parameters(), OptimSettings(lr=1, betas=(0.9, 0.99), precondition_every=every)).step


def test_without_rotation_it_is_torchs_adam():
    def torchs(layer):
        adam = torch.optim.Adam(layer.parameters(), betas=(0.9, 0.99), eps=1e-10)

        def step(lr):
            adam.param_groups[0]["lr"] = lr
            adam.step()
            adam.zero_grad()

        return step

    assert descend(ours(0), 30) == pytest.approx(descend(torchs, 30), rel=1e-3)


def test_rotation_beats_adam_where_the_problem_is_ill_conditioned():
    assert descend(ours(10), 300) < descend(ours(0), 300) / 100


def test_replay_keeps_the_newest_and_survives_saving():
    replay, twin = Replay(capacity=12), Replay(capacity=12)
    for i in range(5):
        replay.add(Rollout(*[torch.full((2, 2), i)] * len(Rollout._fields)))
        twin.load_state_dict(replay.state_dict())
    assert sorted(twin.sample(99, torch.Generator()).action[0].tolist()) == [2, 2, 3, 3, 4, 4]
