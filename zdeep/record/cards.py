"""TensorBoard's cards: which numbers get one, under what name, and what each says of itself."""

import math
from collections.abc import Mapping
from typing import Any

GLANCE = "at a glance"  # TensorBoard opens on the two groups that sort first
PICTURES = f"{GLANCE}, in pictures"
SMALLEST_ERROR = 1e-7  # float32 cannot tell less from 0, and a logarithm cannot show 0
ROUNDING = 1e-5  # by so much of itself a sum of float32 rewards can differ with their order

CURVES = {
    "eval/log_z": "The network's log Z at the start.",
    "eval/return": "The mean return of the greedy policy.",
    "oracle/rmse": "The root mean square error of log Z over all graded states, in nats.",
    "oracle/max_error": "The largest error of log Z at a graded state, in nats.",
    "oracle/log_z_error": "The network's log Z at the start less the exact one, in nats.",
    "oracle/policy_tv": "The mean total variation distance from the exact policy.",
    "oracle/greedy_success": "The share of states from which the greedy policy ends the episode.",
    "verdict/low": "The true log Z at the start is at least this.",
    "verdict/high": "The true log Z at the start is at most this.",
    "estimate/log_z": "log Z at the start, as beams estimate it.",
    "estimate/stderr": "The standard error of that estimate, in nats.",
    "estimate/ess": "The policy's effective sample size, as a share of its episodes. A perfect sampler has 1.",
    "earned/log_z": "What the policy earns, counting its entropy as a reward: a lower bound on log Z.",
    "pomdp/greedy": "The discounted return of the greedy policy.",
    "train/return": "The mean return of training episodes that began at the start, exploration included.",
    "train/env_steps": "Environment steps so far.",
    "train/loss": "The regression loss on the round's targets.",
    "train/residual_rms": "The root mean square of the one-step log residuals, in nats. They add up along an episode.",
    "train/residual_mean": "Their mean. While it is negative log Z is falling, and while it is positive, rising.",
    "train/entropy": "The policy's entropy, in nats. Near 0, beta may be too large to explore.",
    "train/learning_rate": "The optimiser's learning rate.",
    "train/walk_length": "The number of steps in a walk out of the goal.",
    "train/vectors": "The number of alpha-vectors.",
    "speed/steps_per_second": "Gradient steps a second.",
    "speed/env_steps_per_second": "Environment steps a second.",
    "speed/memory_mb": "The memory of the process, in MB.",
}
AT_A_GLANCE = {  # a card, the number that it is made from, and how
    f"{GLANCE}/1 log10 error of log Z": ("error", lambda error: math.log10(max(error, SMALLEST_ERROR))),
    f"{GLANCE}/2 log Z at the start": ("eval/log_z", float),
    f"{GLANCE}/3 greedy return": ("eval/return", float),
}
BY_ENV_STEPS = {"by env steps/training return": "train/return", "by env steps/greedy return": "eval/return"}
ERROR = (
    "0 is one nat, and -3 a thousandth. The error is the RMSE of log Z where there is an oracle. Otherwise it is the "
    "distance to the far end of the interval for the true log Z or, if that has no upper end, up to its lower end."
)
ALWAYS_SHOWN = ("error", "eval/log_z", "oracle/rmse")  # by these even a run of one round is compared with others

Point = tuple[int, float]  # a step and a value


class FlatCards:
    """Holds back a card's points until they make a curve: one with two steps and two values."""

    def __init__(self) -> None:
        self._held: dict[str, list[Point]] = {}
        self._shown: set[str] = set()

    def to_show(self, card: str, step: int, value: float) -> list[Point]:
        """Nothing while the card is flat, then all that was held, and from there each point as it comes."""
        if card in self._shown or _number_of(card) in ALWAYS_SHOWN:
            return [(step, value)]
        held = self._held.setdefault(card, [])
        held.append((step, value))
        first_step, first_value = held[0]
        if step == first_step or math.isclose(value, first_value, rel_tol=ROUNDING, abs_tol=1e-9):
            return []
        self._shown.add(card)
        return self._held.pop(card)


def by_step(numbers: Mapping[str, Any]) -> dict[str, Any]:
    """The cards' values. Other measures of the grade are constants or come only at its end, so they are no curves."""
    glance = {card: how(numbers[tag]) for card, (tag, how) in AT_A_GLANCE.items() if numbers.get(tag) is not None}
    return glance | {tag: value for tag, value in numbers.items() if tag in CURVES}


def by_env_steps(numbers: Mapping[str, Any]) -> dict[str, Any]:
    return {card: numbers.get(tag) for card, tag in BY_ENV_STEPS.items()}


def description(card: str) -> str:
    if card in BY_ENV_STEPS:
        return f"{CURVES[BY_ENV_STEPS[card]]} The horizontal axis counts environment steps."
    tag = _number_of(card)
    return ERROR if tag == "error" else CURVES[tag]


def _number_of(card: str) -> str:
    return AT_A_GLANCE[card][0] if card in AT_A_GLANCE else card
