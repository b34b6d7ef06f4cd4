"""One episode of an agent that cannot see the state."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Generator, Tensor

from zdeep.api.model import Model
from zdeep.core.errors import InputError
from zdeep.infer.guide import at
from zdeep.pomdp.beliefs import BeliefProblem
from zdeep.protocol.sampling import draw


class Tracker:
    """Made by `Agent.tracker`. States, actions and observations go by their names where they have any."""

    def __init__(self, model: Model, belief: Tensor, generator: Generator) -> None:
        """For zdeep's own use.

        Args:
            model: The agent's network, with its problem.
            belief: The first belief, as a batch of one.
            generator: The source of sampled actions.
        """
        assert isinstance(model.head.problem, BeliefProblem)
        self._model, self._beliefs, self._belief, self._generator = model, model.head.problem, belief, generator
        mdp = model.problem.tabular()
        self._states, self._actions = (mdp.state_labels, mdp.action_labels) if mdp else (None, None)

    @property
    def belief(self) -> dict[Any, float]:
        """The probability of each state that is possible. A state of several entries is a tuple."""
        states, weights = (part[0] for part in self._beliefs.members(self._belief))
        width = sum(leaf.width for leaf in self._model.problem.leaves)
        rows = states[weights > 0, :width].tolist()
        keys = [tuple(row) if width > 1 else _named(row[0], self._states) for row in rows]
        return dict(zip(keys, weights[weights > 0].tolist(), strict=True))

    def act(self, deterministic: bool = True) -> Any:
        """The greedy action, or one drawn from the policy. It does not change the belief.

        Args:
            deterministic: Whether to take the greedy action.

        Returns:
            The action's name, or else its number.

        Raises:
            InputError: If no action is legal in every state of the belief.
        """
        head = self._model.head
        with torch.no_grad():
            policy = head.policy(self._belief, at(head.ensemble.beta, self._belief))[0]
        if not policy.any():
            raise InputError("no action is legal in every state of the belief")
        return _named(int(policy.argmax() if deterministic else draw(policy, self._generator)), self._actions)

    def update(self, action: Any, observation: Any = None) -> None:
        """Bayes' rule, after a step that did not end the episode. If it raises, the belief stays as it was.

        Args:
            action: The one that was taken, by name or number.
            observation: What was then seen, by name or number. It may be left out if the problem has only one.

        Raises:
            InputError: If either is unknown, the action is illegal, or the observation is impossible after it.
        """
        beliefs, labels = self._beliefs, self._model.problem.observation_labels
        observation = 0 if observation is None and beliefs.n_observations == 1 else observation
        taken = _number("action", action, self._actions, beliefs.n_actions)
        seen = _number("observation", observation, labels, beliefs.n_observations)
        if not beliefs.legal(self._belief)[0, taken]:
            raise InputError(f"the action {action!r} is not legal in every state of the belief")
        after = beliefs.after(self._belief, torch.tensor([taken]), torch.tensor([seen]))
        if not beliefs.members(after)[1].any():
            raise InputError(
                f"the observation {observation!r} is impossible after the action {action!r}: no state of the belief "
                "can give it, unless the episode has ended. Check the model, or begin again with agent.tracker()"
            )
        self._belief = after


def _named(number: int, labels: Sequence[str] | None) -> Any:
    return number if labels is None else labels[number]


def _number(what: str, given: Any, labels: Sequence[str] | None, count: int) -> int:
    given = given.item() if getattr(given, "ndim", None) == 0 else given
    if isinstance(given, str) and given in (labels or ()):
        return list(labels or ()).index(given)
    number = int(given) if isinstance(given, str) and given.isdecimal() else given
    if not (isinstance(number, Integral) and 0 <= int(number) < count):
        names = f"{', '.join(labels[:8])}{', ...' * (count > 8)}, or " if labels else ""
        raise InputError(f"{given!r} is no {what}; give {names}a number from 0 to {count - 1}")
    return int(number)
