"""TFBind8 beside torchgfn. Both write left to right, on one thread, and are stopped and judged by the same rule."""

from collections.abc import Callable

import torch
from harness import data_folder, record, run_sections
from own_problems import TFBind8
from own_runs import SIX6, fit
from stopwatch import Stopwatch
from torch import Tensor

from zdeep.api.agent import model_of

GOAL, PATIENCE = 0.02, 300.0  # a total variation, and CPU seconds


@torch.no_grad()
def total_variation(env: TFBind8, policy: Callable[[Tensor], Tensor]) -> float:
    state, chance = torch.zeros(1, 8, dtype=torch.long), torch.ones(1)
    for place in range(8):
        chance = (chance[:, None] * policy(state)).flatten()
        state = state.repeat_interleave(4, 0)
        state[:, place] = torch.arange(len(state)) % 4 + 1
    return float((chance - env.log_reward.softmax(0)).abs().sum() / 2)


def torchgfn(ours: TFBind8) -> Stopwatch:
    """Trajectory balance with 2 x 256 units, batches of 128, and Adam at 1e-3 (0.1 for log Z)."""
    from gfn.env import DiscreteEnv
    from gfn.estimators import DiscretePolicyEstimator
    from gfn.gflownet import TBGFlowNet
    from gfn.preprocessors import KHotPreprocessor
    from gfn.states import DiscreteStates
    from gfn.utils.modules import MLP

    class Strings(DiscreteEnv):
        def make_states_class(self) -> type:
            class States(DiscreteStates):
                state_shape, s0, sf, n_actions = (8,), self.s0, self.sf, 5

                def _compute_forward_masks(self) -> Tensor:
                    return (self.tensor[..., -1:] > 0) == (torch.arange(5) == 4)

                def _compute_backward_masks(self) -> Tensor:
                    last = ((self.tensor > 0).sum(-1, keepdim=True) - 1).clamp(min=0)
                    return self.tensor.gather(-1, last) == torch.arange(1, 5)

            return States

        def step(self, states: DiscreteStates, actions: object) -> DiscreteStates:
            return self.States(ours.step(states.tensor, actions.tensor[:, 0], None)[0])

        def backward_step(self, states: DiscreteStates, actions: object) -> DiscreteStates:
            return self.States(states.tensor.scatter(1, (states.tensor > 0).sum(1, keepdim=True) - 1, 0))

        def log_reward(self, states: DiscreteStates) -> Tensor:
            return ours.final_reward(states.tensor)

    torch.manual_seed(0)
    watch = Stopwatch(GOAL, PATIENCE)
    env = Strings(5, torch.zeros(8, dtype=torch.long), (8,), sf=torch.full((8,), -1))
    forward = DiscretePolicyEstimator(MLP(40, 5), 5, preprocessor=KHotPreprocessor(height=5, ndim=8))
    net = TBGFlowNet(forward, None, constant_pb=True)
    optimiser = torch.optim.Adam(
        [{"params": net.pf_pb_parameters()}, {"params": net.logz_parameters(), "lr": 0.1}], 1e-3
    )

    def policy(state: Tensor) -> Tensor:
        return forward(env.States(state))[:, :4].softmax(1)

    while not watch.should_stop(lambda: total_variation(ours, policy)):
        optimiser.zero_grad()
        net.loss_from_trajectories(env, net.sample_trajectories(env, 128, save_logprobs=True), False).backward()
        optimiser.step()
    return watch


def race() -> None:
    if not (data := data_folder()):
        return
    torch.set_num_threads(1)
    env = TFBind8(data / SIX6)
    ours = Stopwatch(GOAL, PATIENCE)

    def error_of(agent: object) -> float:
        return total_variation(env, lambda state: torch.from_numpy(agent.policy(state.numpy())))

    agent = fit(env, callback=lambda step, metrics, agent: ours.should_stop(lambda: error_of(agent)))
    last = error_of(agent)
    model_of(agent).head.table.zero_()
    record("race", "zdeep", error=last, seconds=ours.curve[-1][0], target="0.02", met=last <= GOAL)
    record("race", "The same network without its table", error=error_of(agent))
    theirs = torchgfn(env)
    best = max(GOAL, theirs.least)
    slow, quick = theirs.time_to(best), ours.time_to(best)
    record("race", "torchgfn, at its best", error=best, seconds=slow)
    record("race", "zdeep, to that error", error=best, seconds=quick, target="10 times sooner", met=slow >= 10 * quick)


if __name__ == "__main__":
    run_sections(race)
