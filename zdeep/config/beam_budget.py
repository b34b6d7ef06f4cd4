"""The general recipe's automatic numbers. They follow from what a round costs, as random play shows the problem."""

import math
from typing import Any

import torch
from torch import Tensor

from zdeep.config.environments import wrapped
from zdeep.config.schema import TrainConfig
from zdeep.config.short_runs import updates_within
from zdeep.learn.beams import MOST_ENTRIES
from zdeep.learn.round_cost import reserve_for
from zdeep.nets.coding import Coder
from zdeep.nets.find_layout import general_layout
from zdeep.nets.layout import FEW_GATES, Layout
from zdeep.protocol.probe import probe
from zdeep.protocol.problem import Problem
from zdeep.protocol.work import work_a_row

STATES, FEWEST_HELD = 5000, 48  # in a round, and at one depth
LOOPING_LENGTH = 128  # random play is no guide to how long the policy will go round loops
BATCH, PASSES = 512, 1.5  # rows of a gradient step, and how often each row is used
MOST_UPDATES = 200
RATE, RATE_WITHOUT_COUNTER = 0.007, 0.012  # without one the trunk has farther to go, since it learns the level too
RATE_A_ROUND = 0.032  # over the root of its steps, which all follow the noise of the same few lines of descent
MOST_EPSILON, STRAYS = 0.05, 4  # a line of descent gives way to exploration about so often in an episode
UNTRACED = 6  # a residual is carried back over about one in so many of an episode's steps
# Milliseconds on one ordinary core, with the default network. They are fixed, so that a run does not depend on a clock.
BUDGET = 85_000
A_DEPTH, AN_EVALUATION, A_GRADIENT_STEP = 0.7, 0.001, 4.2
AN_INPUT_EVALUATED, AN_INPUT_TRAINED, AN_ENTRY_STEPPED = 8e-6, 0.009, 1.5e-5
ITEMS_AT_A_DEPTH, AN_ITEM_EVALUATED, ITEMS_TRAINED, AN_ITEM_TRAINED = 0.6, 5e-5, 2.4, 0.1
A_LABEL, A_LABEL_ENTRY = 1.8, 0.01  # in items
A_NUMBER = 5e-7  # that a user's function computes
ORDINARY_WORK, A_DEAR_NUMBER = 4000, 3e-6  # numbers in a step, and each one more. Local search takes steps too
A_TRACK_UNIT, A_GATE_TRAINED = 4e-6, 0.002


def beam_budget(config: TrainConfig, given: Problem) -> dict[str, Any]:
    problem = wrapped(given, config)
    played = probe(problem)
    layout, width = general_layout(problem, played, config.beta), played.state.shape[1]
    length = min(played.mean_length, LOOPING_LENGTH) if played.cut_off else played.mean_length
    length = max(length, played.length / 2) if problem.acyclic else length
    envs = round(max(4, min(max(FEWEST_HELD, STATES / length), MOST_ENTRIES / length / width)))
    learn: dict[str, Any] = config.learn.model_dump()
    states = (envs if learn["envs"] == "auto" else learn["envs"]) * length
    updates = min(MOST_UPDATES, max(1, round(PASSES * states / BATCH)))

    some, tried = played.some, layout.tried
    assert tried is not None
    coder = Coder(layout)
    inputs = coder(problem, layout.view(some)).shape[1] + 2 * problem.n_actions
    evaluation = AN_EVALUATION + inputs * AN_INPUT_EVALUATED + width * AN_ENTRY_STEPPED
    cost = length * A_DEPTH + states * tried * evaluation + updates * (A_GRADIENT_STEP + inputs * AN_INPUT_TRAINED)
    if n_items := _items(layout):
        of_each = states * tried * AN_ITEM_EVALUATED + updates * AN_ITEM_TRAINED
        cost += length * ITEMS_AT_A_DEPTH + updates * ITEMS_TRAINED + n_items * of_each
    if FEW_GATES < layout.counter.size <= layout.most_gates:
        cost += updates * layout.counter.size * A_GATE_TRAINED
    rows = states * tried + updates * BATCH
    if layout.completions is not None:
        cost += rows * len(layout.completions) * (work_a_row(problem.final_reward, some) + width) * A_NUMBER
    if coder.tracks is not None:
        units = len(coder.tracks.entries) * (coder.tracks.shared.in_features + coder.tracks.shared.out_features)
        cost += (updates * BATCH + states) * units * A_TRACK_UNIT
    cost += min(cost, rows * _dear_work(problem, some) * A_DEAR_NUMBER)
    rate = RATE if layout.counter.size > 1 else RATE_WITHOUT_COUNTER
    return {
        "steps": updates * max(4, round(BUDGET / cost)) * reserve_for(problem.acyclic),
        "learn.envs": envs,
        "learn.unroll": round(length),
        "learn.batch": BATCH,
        "learn.updates": updates_within(config, updates),
        "optim.lr": round(min(rate, RATE_A_ROUND / updates**0.5), 5),
        "learn.trace": round(max(0.5, 1 - UNTRACED / length), 4),
        **dict.fromkeys(("explore.epsilon", "explore.final_epsilon"), round(min(MOST_EPSILON, STRAYS / length), 5)),
        "learn.power": float(played.dead_ends),
    }


def _dear_work(problem: Problem, state: Tensor) -> float:
    """The numbers that a step and its masks compute beyond the ordinary; 0 if they cannot be counted."""

    def advance(rows: Tensor) -> Tensor:
        landed = problem.step(rows, problem.legal(rows).byte().argmax(1), torch.Generator().manual_seed(0))[0]
        return problem.terminal(landed)

    work = work_a_row(advance, state)
    return max(0.0, work - ORDINARY_WORK) if math.isfinite(work) else 0.0


def _items(layout: Layout) -> float:
    """How many share layers, or would cost as much as the labels do."""
    if layout.labels is not None and layout.label_entries is not None:
        return len(layout.labels) * (A_LABEL + A_LABEL_ENTRY * len(layout.label_entries))
    return 0 if layout.item_actions is None else len(layout.item_actions)
