"""TFBind8 beside torchgfn. Both write left to right, on one thread, and are stopped and judged by the same rule."""

from collections.abc import Callable

import torch
from harness import data_folder, record, run_sections
from own_problems import TFBind8
from own_runs import SIX6, fit
from stopwatch import Stopwatch
from torch import Tensor

import zdeep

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


def trained(env: TFBind8, **keys: int) -> Stopwatch:
    watch = Stopwatch(GOAL, PATIENCE)

    def error_of(agent: zdeep.Agent) -> float:
        return total_variation(env, lambda state: torch.from_numpy(agent.policy(state.numpy())))

    keys |= {"grade.samples": 0, "grade.episodes": 0}
    agent = fit(env, callback=lambda step, metrics, agent: watch.should_stop(lambda: error_of(agent)), **keys)
    watch.measure(lambda: error_of(agent))  # a table answers only once training has ended
    return watch


def race() -> None:
    if not (data := data_folder()):
        return
    torch.set_num_threads(1)
    env = TFBind8(data / SIX6)
    watches = {
        "zdeep, which answers from a table": trained(env),
        "zdeep's network, `learn.sweeps=0`": trained(env, **{"learn.sweeps": 0}),
    }
    theirs = torchgfn(env)
    best = max(GOAL, theirs.least)
    slow = theirs.time_to(best)
    record("race", "torchgfn", error=theirs.least, seconds=theirs.time_to(theirs.least), to_peer=slow)
    for name, watch in watches.items():
        quick = watch.time_to(best)
        columns = {"error": watch.least, "seconds": watch.time_to(watch.least), "to_peer": quick}
        met = watch.least <= GOAL and slow >= 10 * quick
        record("race", name, **columns, target="0.02, and 10 times sooner", met=met)


if __name__ == "__main__":
    run_sections(race)
