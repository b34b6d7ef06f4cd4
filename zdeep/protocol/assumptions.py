"""What an exact answer assumes of an environment, tried on given states: each result follows from its own row
alone, and `outcomes` is the distribution of `step`."""

from collections.abc import Callable

import torch
from scipy import special
from torch import Generator, Tensor

from zdeep.core.errors import InputError
from zdeep.protocol.calls import Calls
from zdeep.protocol.env import Outcomes
from zdeep.protocol.sampling import draw
from zdeep.protocol.spaces import brief

ALONE = 3  # rows of a batch that are also tried by themselves
ROUNDING = 1e-4  # relative, by which batches of other sizes may round differently
PAIRS, DRAWS, MAX_ENTRIES = 8, 2048, 2**20  # states whose step is repeated, how often, and the entries of all that
CHANCE = 1e-10  # below which a count of outcomes is not put down to luck
HIDDEN = "keep all that changes in the state and not on self, and put any module in eval mode"

Method = Callable[..., Tensor | tuple[Tensor, ...] | None]


def check_states(calls: Calls, state: Tensor, generator: Generator) -> None:
    """Try every method on a batch of states. It shows most if they are of all ages, and some are terminal."""
    problem, live = calls.problem, state[calls.choices(state).any(1)]
    if len(live):
        action = draw(calls.legal(live).float(), generator)
        landed = _check_step(calls, live, action, generator)
        if problem.hides_state:
            calls.require(problem.has_model, "needs outcomes(state) beside observation_probs, to update a belief")
            _by_row(calls, "observation_probs", calls.observation_probs, landed, action)
    _by_row(calls, "terminal", calls.terminal, state)
    _by_row(calls, "legal", calls.choices, state)
    for name in ("final_reward", "log_prior", "baseline", "features"):
        if problem.defines(name):
            _by_row(calls, name, getattr(calls, name), state)
    if problem.has_model and not problem.defines("outcomes"):
        _step_anything(calls, state, generator)
    elif problem.has_model:
        some = state[: max(ALONE, MAX_ENTRIES // calls.outcomes(state[:1]).next_state.numel())]
        _by_row(calls, "outcomes", calls.outcomes, some)


def differing(one: Tensor, other: Tensor) -> Tensor:
    """[B], true for the rows that differ by more than rounding."""
    if one.is_floating_point() or other.is_floating_point():
        gap = (one.double() - other.double()).abs() > ROUNDING * (1 + one.double().abs())
    else:
        gap = one != other
    return gap.reshape(len(gap), -1).any(1)


def _check_step(calls: Calls, state: Tensor, action: Tensor, generator: Generator) -> Tensor:
    """Gives the landing states."""
    seed = int(torch.randint(2**31, (), generator=generator))

    def step(state: Tensor, action: Tensor, seed: int = seed) -> tuple[Tensor, Tensor]:
        return calls.step(state, action, torch.Generator().manual_seed(seed))

    first = step(state, action)
    if found := _difference(first, step(state, action), state, action):
        raise calls.fault(
            f"step gave {found} when called again. It must draw its random numbers from the generator that it is "
            f"given; {HIDDEN}"
        )
    if calls.env.deterministic:
        if found := _difference(first, step(state, action, seed + 1), state, action):
            raise calls.fault(f"step is random, so set deterministic = False: it gave {found} under another seed")
        _by_row(calls, "step", step, state, action)
    else:
        step(state[:1], action[:1])
    if calls.problem.defines("outcomes"):
        _check_model(calls, state, action, first, generator)
    return first[0]


def _step_anything(calls: Calls, state: Tensor, generator: Generator) -> None:
    """A model that is made from `step` calls it on illegal actions and terminal states too."""
    action = draw((~calls.legal(state)).float() + 1e-6, generator)
    try:
        calls.call("step", state, action, generator)
    except InputError as error:
        advice = "it also gets illegal actions and terminal states, where its result is ignored, so clamp any index"
        raise InputError(f"{error}; {advice}") from error.__cause__


def _by_row(calls: Calls, name: str, method: Method, *arguments: Tensor) -> None:
    whole, n = _as_tuple(method(*arguments)), len(arguments[0])
    if found := _difference(whole, _as_tuple(method(*arguments)), *arguments):
        raise calls.fault(f"{name} gave {found} when called again on the same batch; {HIDDEN}")
    ends = torch.linspace(0, n - 1, ALONE).long().unique()
    for rows in (torch.arange(n - 1, n // 2 - 1, -1), torch.arange(n // 2 + 1), *ends.split(1)):
        some = [argument[rows] for argument in arguments]
        if found := _difference(tuple(part[rows] for part in whole), _as_tuple(method(*some)), *some):
            raise calls.fault(
                f"{name} gave {found} in another batch. Each row's result must depend on that row alone: look for "
                "an index or a reduction over the batch, or a module in training mode"
            )


def _as_tuple(result: Tensor | tuple[Tensor, ...] | None) -> tuple[Tensor, ...]:
    return () if result is None else (result,) if isinstance(result, Tensor) else result


def _difference(first: tuple[Tensor, ...], second: tuple[Tensor, ...], state: Tensor, *action: Tensor) -> str:
    """An example of where two results differ, or nothing."""
    for one, other in zip(first, second, strict=True):
        # How many outcomes are listed may depend on the batch.
        if one.shape == other.shape and (rows := differing(one, other).nonzero()).numel():
            row = int(rows[0])
            taken = "".join(f", action {int(each[row])}" for each in action)
            return f"{brief(one[row])} at state {brief(state[row])}{taken}, but {brief(other[row])}"
    return ""


def _check_model(
    calls: Calls, state: Tensor, action: Tensor, stepped: tuple[Tensor, Tensor], generator: Generator
) -> None:
    n = min(len(state), max(1, MAX_ENTRIES // calls.outcomes(state[:1]).next_state.numel()))
    listed = Outcomes(*(part[torch.arange(n), action[:n]] for part in calls.outcomes(state[:n])))

    def place(row: int) -> str:
        return f"state {brief(state[row])}, action {int(action[row])}"

    def require_listed(matches: Tensor, landed: Tensor, reward: Tensor, rows: Tensor) -> None:
        if (missing := (~matches.any(1)).nonzero()).numel():
            i = int(missing[0])
            raise calls.fault(
                f"step did something that outcomes does not list, at {place(int(rows[i]))}: "
                f"it landed in {brief(landed[i])} and paid {brief(reward[i])}"
            )

    require_listed(_matches(listed, stepped[0][:n], stepped[1][:n]), *stepped, torch.arange(n))
    draws = min(DRAWS, max(16, MAX_ENTRIES // listed.next_state[0].numel()))
    for row in torch.randperm(n, generator=generator)[:PAIRS].tolist():
        own = Outcomes(*(part[row, None] for part in listed))
        landed, reward = calls.step(state[row].repeat(draws, 1), action[row].repeat(draws), generator)
        matches = _matches(own, landed, reward)
        require_listed(matches, landed, reward, torch.full((draws,), row))
        likeliest = own.prob[0].argsort(descending=True)[:16]
        twins = _matches(own, own.next_state[0, likeliest], own.reward[0, likeliest])  # an outcome may be listed twice
        prob, count = (twins * own.prob).sum(1).clamp(1e-6, 1 - 1e-6).numpy(), matches.sum(0)[likeliest].numpy()
        luck = special.bdtr(count, draws, prob).clip(max=special.bdtr(draws - count, draws, 1 - prob))
        if luck.min() < CHANCE:
            worst = int(luck.argmin())
            outcome = own.next_state[0, likeliest[worst]]
            raise calls.fault(
                f"outcomes and step disagree at {place(row)}: outcomes gives {brief(outcome)} a probability of "
                f"{prob[worst]:.3g}, but step landed there in {count[worst]} of {draws} rows of one batch"
            )


def _matches(listed: Outcomes, landed: Tensor, reward: Tensor) -> Tensor:
    """[B, K]: which of one action's outcomes [B or 1, K] each step is."""
    if landed.is_floating_point():
        same = torch.isclose(listed.next_state, landed[:, None], rtol=1e-5, atol=1e-6).all(2)
    else:
        same = (listed.next_state == landed[:, None]).all(2)
    return same & torch.isclose(listed.reward.double(), reward.double()[:, None], 1e-5, 1e-5) & (listed.prob > 0)
