"""Where episodes get their environments: new copies, or in turn the only ones that there are."""

import contextlib
import copy
import functools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import gymnasium
from gymnasium.vector import VectorEnv

from zdeep.core.errors import ZDeepWarning
from zdeep.gym.actions import Actions
from zdeep.gym.copying import running_statistics, why_not_copied, why_not_independent
from zdeep.gym.players import Copies, Players
from zdeep.gym.vector import Vector

Factory = Callable[[], gymnasium.Env]
AnyEnv = gymnasium.Env | VectorEnv


@dataclass(frozen=True)
class Supply:
    players: Callable[[int], Players]  # with at least so many slots
    shared: bool  # all get the same players, and none may close them
    drawing: Factory | None = None  # makes a copy that renders, if it can

    def give_back(self, players: Players) -> None:
        if not self.shared:
            players.close()

    @contextlib.contextmanager
    def lend(self, n: int) -> Iterator[Players]:
        players = self.players(n)
        try:
            yield players
        finally:
            self.give_back(players)


def fresh(make: Factory, actions: Actions, reads_masks: bool, drawing: Factory | None = None) -> Supply:
    return Supply(lambda n: Copies([make() for _ in range(n)], actions, reads_masks), False, drawing or make)


def shared(make: Callable[[], AnyEnv], actions: Actions, reads_masks: bool, drawing: Factory | None = None) -> Supply:
    @functools.cache
    def only() -> Players:
        env = make()
        return Vector(env, actions, reads_masks) if isinstance(env, VectorEnv) else Copies([env], actions, reads_masks)

    return Supply(lambda _: only(), True, drawing)


def of_instance(env: AnyEnv, actions: Actions, reads_masks: bool) -> Supply:
    if isinstance(env, gymnasium.Env):
        if not (why := why_not_copied(env, actions)):
            template = copy.deepcopy(env)
            return fresh(lambda: copy.deepcopy(template), actions, reads_masks)
        _warn(why)
    return shared(lambda: env, actions, reads_masks)


def of_factory(
    make: Factory, first: gymnasium.Env, actions: Actions, reads_masks: bool, drawing: Factory | None = None
) -> Supply:
    """`first` is what `make` gave."""
    try:
        second = make()
    except Exception as error:
        why = f"a second one cannot be made ({error!r:.100})"
    else:
        if not (why := why_not_independent(first, second, actions) or ""):
            first.close()
            second.close()
            return fresh(make, actions, reads_masks, drawing)
    _warn(why)
    warn_of_lost_statistics(first)
    return shared(lambda: first, actions, reads_masks)


def _warn(why: str) -> None:
    warnings.warn(f"training on one environment and not on copies, which is slower: {why}", ZDeepWarning, stacklevel=2)


def warn_of_lost_statistics(env: gymnasium.Env) -> None:
    """For an environment that zdeep made, and that its user will therefore never hold."""
    for layer in running_statistics(env):
        message = (
            f"a run does not store the statistics of {type(layer).__name__}; pass the instance itself to zdeep.fit"
        )
        warnings.warn(f"{message}, or leave that wrapper out", ZDeepWarning, stacklevel=2)
