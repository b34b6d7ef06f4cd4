"""Fitting the network that gives the preview of the final reward where the environment's code is missing."""

import torch
from torch import Tensor

from zdeep.learn.beams import BeamRun
from zdeep.learn.regress import GradientSteps
from zdeep.learn.settings import OptimSettings
from zdeep.learn.soap import Soap
from zdeep.nets.general import GeneralHead
from zdeep.nets.heads import CHUNK

STATES, FEWEST_EPISODES = 2**16, 64
STEPS, BATCH, LONGEST_ROTATED = 500, 256, 256
MOST_ENTRIES = 2**24


class StepsThenStandIn(GradientSteps):
    head: GeneralHead

    def finish(self) -> None:
        if self.head.stand_in is not None and self.context.steps:
            fit_stand_in(self.head, self.optim, self.context.steps)


def fit_stand_in(head: GeneralHead, optim: OptimSettings, steps: int) -> None:
    """At the states of the policy's episodes, in at most so many `steps`. A tenth of the episodes measure its error."""
    stand_in, problem, layout = head.stand_in, head.problem, head.layout
    assert stand_in is not None
    generator = torch.Generator().manual_seed(0)
    n = max(FEWEST_EPISODES, min(STATES, MOST_ENTRIES // len(layout.sizes)) // layout.length)
    held = BeamRun(head, problem.start(n, generator), 1, 0.0, generator).graph().held
    state, count = held.state, head.counts(held.state)
    beta = torch.full((len(state),), head.ensemble.beta)
    wanted = torch.cat(list(map(head.preview, *(x.split(CHUNK) for x in (state, beta, count)))))

    def missed(rows: Tensor) -> Tensor:
        with torch.no_grad():
            inputs = head.trunk_inputs(state[rows], beta[rows], problem.legal(state[rows]), count[rows])
        return stand_in(*inputs).to(state.device) - wanted[rows]

    mean = wanted.new_zeros(len(stand_in.mean)).index_add_(0, count, wanted)
    mean /= torch.bincount(count, minlength=len(mean)).clamp(min=1)
    stand_in.trunk.load_state_dict(head.trunk.state_dict())
    stand_in.mean.copy_(mean)
    stand_in.unit.copy_((wanted - mean[count]).std().clamp(min=1e-3))
    spare = torch.as_tensor(held.beam % 10 == 0)
    fitted, steps = (~spare).nonzero()[:, 0], min(steps, STEPS)
    optimiser = Soap(stand_in.requires_grad_().parameters(), optim, LONGEST_ROTATED)
    with torch.enable_grad():
        for step in range(steps):
            rows = fitted[torch.randint(len(fitted), (BATCH,), generator=generator)]
            (missed(rows) / stand_in.unit).square().mean().backward()
            optimiser.step(optim.lr * (1 - step / steps))
    stand_in.requires_grad_(False)
    stand_in.error.copy_(torch.cat(list(map(missed, spare.nonzero()[:, 0].split(CHUNK)))).square().mean().sqrt())
