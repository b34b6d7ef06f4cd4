"""What an agent with beliefs earns, beside QMDP and upper bounds that are not sampled. Returns are discounted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn import functional

from zdeep.core.ensemble import Ensemble
from zdeep.exact.ceilings import Ceilings
from zdeep.grade import clock
from zdeep.grade.earned import Earned, mean_and_stderr, summed_up, worst_whole
from zdeep.grade.starts import learned_at
from zdeep.infer.guide import Guide, at
from zdeep.infer.simulate import NEGLIGIBLE, played_steps
from zdeep.nets.heads import ILLEGAL
from zdeep.pomdp.listed_beliefs import ListedBeliefs, as_sparse
from zdeep.protocol.sampling import draw, taken

ROUNDING = 1e-5
Policy = Callable[[Tensor, Tensor], Tensor]  # beliefs and their log Z(rho, a), to probabilities [B, A]


@dataclass(frozen=True)
class Returns:
    """The last two need a list of the states."""

    greedy: float
    stderr: float
    qmdp: float | None
    upper_bound: float | None  # on the optimal return


class Followed(NamedTuple):
    """One entry for each episode."""

    log_weight: Tensor
    total_reward: Tensor
    cut_off: Tensor  # with more than a negligible discount left


@lru_cache(maxsize=1)
def ceilings(problem: ListedBeliefs, ensemble: Ensemble) -> Ceilings:
    """They do not depend on what is learned, so a run needs them once."""
    return Ceilings(problem.pomdp, problem.start_beliefs, ensemble, problem.start_prob)


def returns_of(guide: Guide, n: int, beta: float, generator: Generator) -> tuple[Returns, float]:
    """And the share of the greedy episodes that were cut off."""
    followed = follow(guide, _greedy, n, beta, generator)
    found = Returns(*mean_and_stderr(followed.total_reward), None, None)
    bounds = ceilings(guide.problem, guide.ensemble) if isinstance(guide.problem, ListedBeliefs) else None
    if bounds and bounds.visible_q is not None:
        qmdp = follow(guide, partial(_qmdp, bounds), n, beta, generator).total_reward
        found = replace(found, qmdp=float(qmdp.mean()), upper_bound=bounds.best_return)
    return found, float(followed.cut_off.double().mean())


def earned_with_beliefs(guide: Guide, n: int, beta: float, generator: Generator) -> Earned:
    """The lower end of the bracket, f(start) + E[D]."""
    log_weight, _, cut_off = follow(guide, lambda _, log_z_sa: log_z_sa.softmax(1), n, beta, generator)
    return summed_up(log_weight, cut_off.double(), worst_whole(log_weight, cut_off))


def _greedy(belief: Tensor, log_z_sa: Tensor) -> Tensor:
    return functional.one_hot(log_z_sa.argmax(1), log_z_sa.shape[1]).double()


def _qmdp(bounds: Ceilings, belief: Tensor, log_z_sa: Tensor) -> Tensor:
    """The action that would be best if the state were seen from the next step on (Littman et al., 1995)."""
    mean_q = torch.from_numpy(as_sparse(belief) @ bounds.visible_q).clamp(min=ILLEGAL / 2)
    return _greedy(belief, mean_q.masked_fill(log_z_sa <= ILLEGAL, -math.inf))


@torch.no_grad()
def follow(guide: Guide, policy: Policy, n: int, beta: float, generator: Generator) -> Followed:
    """Each step's luck, by the guide's own log Z, is taken off. Its mean is 0 for any guide, so only noise goes."""
    problem, mu, gamma = guide.problem, guide.ensemble.mu, guide.ensemble.gamma
    belief, slots = problem.start(n, generator), torch.arange(n)
    log_z = guide.log_z(belief, at(beta, belief)).double()
    starts = problem.start_distribution()
    at_start = learned_at(guide, starts.states, beta) @ starts.prob
    log_weight, paid, luck = at_start.repeat(n), torch.zeros(n, dtype=torch.float64), log_z - at_start
    for time in range(played_steps(problem, gamma)):
        clock.tick()
        log_z_sa = guide.log_z_sa(belief, at(beta, belief)).double()
        prob = policy(belief, log_z_sa)
        log_weight[slots] += gamma**time * ((prob * log_z_sa + torch.special.entr(prob)).sum(1) - log_z)
        action, log_prior = draw(prob, generator), problem.log_prior(belief)
        belief, reward = problem.step(belief, action, generator)
        log_z, done = guide.log_z(belief, at(beta, belief)).double(), problem.terminal(belief)
        x = beta * reward + mu + gamma * log_z + (0.0 if log_prior is None else taken(log_prior, action))
        paid[slots] += gamma**time * (reward + gamma * done * problem.final_reward(belief))
        luck[slots] += gamma**time * (x - taken(log_z_sa, action))
        stuck = ~done & ~problem.legal(belief).any(1)
        log_weight[slots[stuck]] = -math.inf
        slots, belief, log_z = (field[~done & ~stuck] for field in (slots, belief, log_z))
        if not len(slots):
            break
    left = gamma ** (time + 1)
    cut_off = torch.zeros(n, dtype=torch.bool).index_fill_(0, slots, left > NEGLIGIBLE)
    if not beta:
        return Followed(log_weight, paid, cut_off)
    if left <= NEGLIGIBLE:
        paid[slots] += left * log_z / beta  # on the guide's word
    steadied = paid - luck / beta
    # On a tie the plain returns may have missed a rare event, which the steadied ones count.
    noisier = n == 1 or steadied.std() > paid.std() + ROUNDING * paid.abs().mean()
    return Followed(log_weight, paid if noisier else steadied, cut_off)
