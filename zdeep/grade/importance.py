"""The plain policy's episodes, each weighed by exp(beta return + mu length) over its probability."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Generator, Tensor

from zdeep.grade import clock
from zdeep.grade.beam import Sums
from zdeep.grade.starts import Panel
from zdeep.grade.witness import BEAMS, MAX_ENTRIES, Witness, weighed
from zdeep.infer.guide import Guide
from zdeep.infer.sample import play


@dataclass(frozen=True)
class Weights:
    logs: Tensor  # [starts, episodes]; -inf for one that did not end
    cut_off: int
    steps: int

    def ess(self, panel: Panel, log_z: Tensor) -> float:
        """The share of episodes that effectively count. Each weight is taken relative to its own start's Z."""
        relative = self.logs - log_z.nan_to_num(neginf=0.0)[:, None]
        share = (panel.prob[:, None] / self.logs.shape[1]).log()
        first, second = ((share + power * relative).flatten().logsumexp(0) for power in (1, 2))
        return float((2 * first - second).exp().nan_to_num(0.0))

    def witness(self, panel: Panel) -> Witness:
        """The mean weight is unbiased for Z. Batches of episodes stand in for independent beams."""
        batches = self.logs.tensor_split(min(BEAMS, self.logs.shape[1]), dim=1)
        log_z = torch.stack([batch.logsumexp(1) - math.log(batch.shape[1]) for batch in batches], dim=1).numpy()
        return weighed(Sums(log_z, *(np.full(log_z.shape, fact) for fact in (-np.inf, False, True, self.steps))), panel)


def play_from(guide: Guide, beta: float, limit: int, panel: Panel, generator: Generator, n: int) -> Weights:
    """About n episodes, as many from each start."""
    return log_weights_from(guide, beta, limit, panel.states, max(2, n // len(panel.rows)), generator)


def log_weights_from(guide: Guide, beta: float, limit: int, states: Tensor, each: int, generator: Generator) -> Weights:
    """`each` episodes from every one of `states`."""
    logs, cut_off = [], 0
    for rows in torch.arange(len(states)).repeat_interleave(each).split(max(1, MAX_ENTRIES // states.shape[1])):
        totals = play(guide, len(rows), beta, generator, starts=states[rows], watch=clock.tick, limit=limit)
        logs.append(totals.log_weight.masked_fill(~totals.ended, -math.inf))
        cut_off += int(totals.cut_off.sum())
    return Weights(torch.cat(logs).view(-1, each), cut_off, limit)
