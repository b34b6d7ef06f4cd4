"""A way to the maximum that keeps clear of the rewards at which Z is infinite.

The likelihood hardly feels a cheap cycle that lies far from every path, so Newton's steps can run into that edge and
stick there. Let an agent be free to stop in any state, and pretend that it was seen to stop in each. The likelihood of
those choices falls without end at the edge, wherever the cycle is, which makes it an interior-point method's barrier.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats, expand, owners
from zdeep.rewards.likelihood import Decisions, Evaluation
from zdeep.rewards.newton import Likelihood, Point, finite, maximise

PATIENCE = 3  # halvings of a step that leave Z infinite, before the barrier is called on
LIGHTEST = 0.01  # the last weight of a pretended choice, beside an observed one


def stopping(mdp: TabularMDP, offset: Floats, features: Floats) -> Likelihood:
    """The likelihood of stopping in every state, where the reward of each choice is `offset + features @ coef`."""
    live, choice = np.flatnonzero(~mdp.terminal), owners(mdp.choice_ptr)
    log_prior = np.zeros(len(choice)) if mdp.log_prior is None else expand(mdp.log_prior, mdp.choice_ptr)
    table = TabularMDP.from_transitions(
        np.append(owners(mdp.state_ptr)[choice], live),
        np.append(mdp.action[choice], np.full(len(live), mdp.n_actions)),
        np.append(mdp.next_state, np.full(len(live), mdp.n_states)),
        np.append(mdp.prob, np.ones(len(live))),
        np.append(mdp.reward + offset[choice] + log_prior.clip(min=-1e6), np.zeros(len(live))),
        np.append(np.flatnonzero(mdp.terminal), mdp.n_states),
    )
    stops = table.action == mdp.n_actions
    padded = np.zeros((len(stops), features.shape[1]))
    padded[~stops] = features
    evaluate = partial(Decisions(table, 1.0).evaluate, choice=np.flatnonzero(stops), time=np.zeros(len(live), int))
    return lambda coef: evaluate(padded @ coef, padded)


def from_inside(likelihood: Likelihood, barrier: Likelihood, start: Point, names: Sequence[str]) -> Point | None:
    """A point near the maximum, found with a barrier that grows weaker. None if the barrier rules out the start."""

    def both(weight: float, coef: Floats) -> Evaluation:
        own, added = likelihood(coef), barrier(coef)
        return own._replace(
            log_prob=np.append(own.log_prob, weight * added.log_prob),
            scores=np.vstack([own.scores, weight * added.scores]),
            information=own.information + weight * added.information,
        )

    coef, weight = start.coef, -start.height / 10  # at first the barrier is as steep as all that there is to gain
    while weight > LIGHTEST:
        if (point := finite(partial(both, weight), coef)) is None:
            return None
        coef = maximise(partial(both, weight), point, names).coef
        weight /= 10
    return finite(likelihood, coef)
