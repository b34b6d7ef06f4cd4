"""Finding out what is wrong with a user's environment, before training does it less clearly."""

import time
from numbers import Integral
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from zdeep.core.errors import InputError
from zdeep.protocol.assumptions import HIDDEN, check_states, differing
from zdeep.protocol.calls import Calls
from zdeep.protocol.env import Env
from zdeep.protocol.problem import Problem, members
from zdeep.protocol.sampling import draw
from zdeep.protocol.spaces import brief
from zdeep.protocol.walks import walk

BATCH = 61  # an odd size shows up mixed-up axes
STEP_ENTRIES = 2**14  # of the states in one step of all episodes, if that leaves at least `FEWEST`
FEWEST, KEPT = 8, 4  # episodes; steps that are kept of each
MOST_SECONDS = 2.0  # for the episodes
STRONGEST_BIAS = 12.0  # nats, of an episode's liking for an action


class _Steps(NamedTuple):
    state: Tensor
    action: Tensor
    landed: Tensor
    reward: Tensor
    done: Tensor


@torch.no_grad()
def check_env(env: Env) -> None:
    """Play whole random episodes, and try each method on their states. `fit` calls it too.

    Args:
        env: An instance of your `zdeep.Env`.

    Raises:
        InputError: At the first break of the protocol, with the method's name and an example.
    """
    if not isinstance(env, Env):
        raise InputError(f"expected an instance of zdeep.Env, not {env!r}")
    calls, generator = Calls(env), torch.Generator().manual_seed(0)
    _check_members(calls)
    starts = torch.stack([_starts(calls, method, generator) for method in ("start", "training_start")], 1).flatten(0, 1)
    check_states(calls, starts[:BATCH], generator)
    steps, last = _play(calls, starts[: min(BATCH, max(FEWEST, STEP_ENTRIES // starts.shape[1]))], generator)
    met = torch.cat([steps.state, last])
    for rows in torch.randperm(len(met), generator=generator).split(BATCH):
        check_states(calls, met[rows], generator)
    _check_replay(calls, steps, generator)
    if calls.problem.walks_back:
        _check_walks(calls, generator)


def _check_members(calls: Calls) -> None:
    env = calls.env
    for name in _shadowed(env):
        raise calls.fault(f"defines {name!r}, a name that zdeep.Env uses itself; rename it")
    calls.require(hasattr(env, "observation_space"), "has no observation_space")
    n_actions = getattr(env, "n_actions", None)
    calls.require(isinstance(n_actions, Integral) and int(n_actions) > 0, "needs n_actions, a positive whole number")
    max_steps = env.max_steps
    calls.require(isinstance(max_steps, Integral) and max_steps > 0, "needs max_steps, a positive whole number")
    shifted = any(any(leaf.first) for leaf in calls.problem.leaves)
    calls.require(not shifted, "needs discrete observations that count from 0")


def _shadowed(env: Env) -> list[str]:
    """Methods that an attribute hides, and internal names that a subclass of a built-in problem has taken."""
    hidden = [name for name in vars(env) if callable(vars(Env).get(name))]
    internal = members(Problem) - members(Env) if isinstance(env, Problem) else set()
    own = [name for kind in type(env).__mro__ if not kind.__module__.startswith("zdeep.") for name in vars(kind)]
    return hidden + [name for name in own if name in internal]


def _starts(calls: Calls, method: str, generator: Generator) -> Tensor:
    state = calls.starts(method, BATCH, generator)
    calls.starts(method, 1, generator)
    again = [calls.starts(method, BATCH, torch.Generator().manual_seed(1)) for _ in range(2)]
    calls.require(torch.equal(*again), f"{method} must draw its random numbers from the generator that it is given")
    if (stuck := ~calls.choices(state).any(1)).any():
        raise calls.fault(f"{method} gave a state that is terminal or has no legal action, {brief(state[stuck][0])}")
    return state


def _play(calls: Calls, state: Tensor, generator: Generator) -> tuple[_Steps, Tensor]:
    """A uniform sample of each episode's steps, and its last state.

    Half of the episodes have a liking for some actions, and so reach corners that uniform play does not.
    """
    env, n, began = calls.env, len(state), time.perf_counter()
    strength = STRONGEST_BIAS * (2 * torch.rand(n, 1, generator=generator) - 1).clamp(min=0)
    liking = (strength * torch.randn(n, env.n_actions, generator=generator).double()).exp()
    slots, last, legal, kept = torch.arange(n), state.clone(), calls.legal(state), None
    seen = dict.fromkeys(enumerate(calls.problem.keys(state).tolist()), 0)
    for age in range(1, 1 + int(env.max_steps) * (10 if env.acyclic else 1)):
        action = draw(liking[slots] * legal, generator)
        landed, reward = calls.step(state, action, generator)
        step = _Steps(state, action, landed, reward.double(), calls.terminal(landed))
        kept = kept or _Steps(*(field.repeat_interleave(KEPT, 0) for field in step))
        row, place = (torch.rand(len(slots), KEPT, generator=generator) * age < 1).nonzero().T
        for store, field in zip(kept, step, strict=True) if len(row) else ():
            store[KEPT * slots[row] + place] = field[row]
        last[slots], state, legal = landed, landed, calls.legal(landed)
        if not (going := ~step.done & legal.any(1)).all():
            slots, state, legal = slots[going], state[going], legal[going]
        if env.acyclic:
            _refuse_returns(calls, seen, slots, state, age)
        if not len(slots) or time.perf_counter() - began > MOST_SECONDS:
            break
    assert kept
    return kept, last


def _refuse_returns(calls: Calls, seen: dict[tuple[int, int], int], slots: Tensor, state: Tensor, age: int) -> None:
    """`seen` has the age at which each episode was in each state."""
    for row, visit in enumerate(zip(slots.tolist(), calls.problem.keys(state).tolist(), strict=True)):
        if (since := age - seen.setdefault(visit, age)) > 0:
            raise calls.fault(
                f"says acyclic = True, but step returns to the state {brief(state[row])} after {since} step(s), so Z "
                "may be infinite; make that cycle illegal, or leave acyclic out"
            )


def _check_replay(calls: Calls, steps: _Steps, generator: Generator) -> None:
    """What happened in the episodes must happen again, later and out of order."""
    again = [("terminal", steps.landed, steps.done, calls.terminal(steps.landed))]
    if calls.env.deterministic:
        landed, reward = calls.step(steps.state, steps.action, generator)
        again += [("step", steps.state, steps.landed, landed), ("step", steps.state, steps.reward, reward)]
    for method, state, before, now in again:
        if (rows := differing(before, now).nonzero()).numel():
            row = int(rows[0])
            raise calls.fault(
                f"{method} gave {brief(before[row])} at state {brief(state[row])} in an episode, but "
                f"{brief(now[row])} later. Each row's result must depend on that row alone: {HIDDEN}"
            )


def _check_walks(calls: Calls, generator: Generator) -> None:
    goal = calls.starts("walk_start", BATCH, generator)
    calls.require(bool(calls.terminal(goal).all()), "walk_start gave a state that is not terminal")
    action = torch.arange(BATCH) % calls.env.n_actions
    calls.states("step_back", calls.call("step_back", goal, action, generator), (BATCH,))
    walk(calls.problem, BATCH, 2, 0.0, 0.0, generator)
