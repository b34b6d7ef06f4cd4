"""A resolved config as objects: the problem, the head and the learner."""

import pkgutil
from typing import Any

import torch
from torch import nn

from zdeep.config.algorithm import choose_algorithm
from zdeep.config.environments import from_name, wrapped
from zdeep.config.schema import ProblemConfig, TrainConfig
from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.learn import ranks
from zdeep.learn.delta import DeltaLearner
from zdeep.learn.factored import FactoredLearner
from zdeep.learn.general import GeneralLearner
from zdeep.learn.loop import Learner
from zdeep.learn.maps import MapLearner
from zdeep.learn.regression import RegressionLearner
from zdeep.learn.standard import StandardLearner
from zdeep.learn.vectors import VectorLearner
from zdeep.learn.walks import WalkLearner
from zdeep.nets.belief_heads import MixtureHead
from zdeep.nets.coding import Layout, lay_out
from zdeep.nets.general import GeneralHead, GeneralStateHead
from zdeep.nets.grids import MapHead
from zdeep.nets.heads import FactoredHead, Head, StateActionHead, StateHead, TrainedHead
from zdeep.nets.trunk import has_fast_bfloat16
from zdeep.nets.vectors import VectorHead
from zdeep.nets.walk_heads import WalkHead, WalkStateHead
from zdeep.protocol.beliefs import Beliefs
from zdeep.protocol.listed_beliefs import ListedBeliefs
from zdeep.protocol.pomdp import list_hidden
from zdeep.protocol.probe import probe
from zdeep.protocol.problem import Problem

# At point beliefs, where the product family is trained, the belief-state loss is the state head's.
HEADS: dict[str, type[TrainedHead]] = {"state_action": StateActionHead, "state": StateHead, "belief": StateHead}
GENERAL_HEADS = {"state_action": GeneralHead, "state": GeneralStateHead}
WALK_HEADS = {"state_action": WalkHead, "state": WalkStateHead}
LEARNERS: dict[str, type[RegressionLearner]] = {
    "standard": StandardLearner,
    "control": StandardLearner,
    "map": MapLearner,
    "general": GeneralLearner,
    "walks": WalkLearner,
    "delta": DeltaLearner,
}


def build_problem(config: ProblemConfig) -> Problem:
    arguments = dict(config.env)
    return from_name(arguments.pop("name", None), arguments)


def build_head(
    config: TrainConfig, problem: Problem, encoder: nn.Module | None = None, layout: dict[str, Any] | None = None
) -> Head:
    """The network, around the problem as the horizon, prior and beliefs change it. `layout` is a saved run's."""
    assert config.mu != "auto"
    ensemble = Ensemble(config.beta, config.mu, config.gamma, config.horizon, config.backup)
    problem = wrapped(problem.for_training(ensemble, uses_model=config.head != "state_action"), config)
    if config.recipe == "vectors":
        if encoder is not None:
            raise InputError("recipe=vectors has no network for the encoder; add recipe=standard")
        return VectorHead(ListedBeliefs(list_hidden(problem)), ensemble, config.belief.components)
    width, dtype = sum(leaf.width for leaf in problem.leaves), torch.long if problem.discrete else torch.float32
    example = problem.complete(torch.zeros(3, width, dtype=dtype), action_mask=torch.ones(3, problem.n_actions))
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        if encoder is None and config.net.encoder:
            encoder = _imported(config.net.encoder)
        shared = (ensemble, config.beta_range, config.net, example, encoder)
        if config.belief.family == "mixture":
            return MixtureHead(Beliefs(problem, config.belief.support), *shared, config.belief.components)
        if config.recipe == "general":
            found = Layout(**layout) if layout else lay_out(problem, probe(problem))
            return GENERAL_HEADS[config.head](problem, *shared, found)
        if config.recipe == "walks":
            return WALK_HEADS[config.head](problem, *shared)
        if problem.factors:
            return FactoredHead(problem, *shared)
        return (MapHead if config.recipe == "map" else HEADS[config.head])(problem, *shared)


def _imported(name: str) -> nn.Module:
    try:
        return pkgutil.resolve_name(name)()
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"cannot make net.encoder={name}, which should read module:Class and need no arguments: {error}"
        ) from None


def build_learner(config: TrainConfig, head: Head, problem: Problem) -> Learner:
    """`problem` is the one that was given."""
    if isinstance(head, VectorHead):
        return VectorLearner(head, choose_algorithm(config, head), config.learn, config.explore, config.seed)
    assert isinstance(head, TrainedHead)
    if config.head == "state_action" and (played := problem.as_played()) is not problem:
        head = head.over(wrapped(played, config))
    algorithm = choose_algorithm(config, head)
    learner = FactoredLearner if problem.factors else LEARNERS[config.recipe]
    return learner(head, algorithm, config.learn, config.explore, config.optim, config.seed)


def place(head: Head, name: str, precision: str) -> None:
    """Move the network to the device `name`, and settle its precision there."""
    if name == "auto":
        name = f"cuda:{ranks.index() % torch.cuda.device_count()}" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"device={name} cannot be used ({str(error).splitlines()[0]:.100}); try device=cpu") from None
    halved = precision == "bfloat16" or (precision == "auto" and has_fast_bfloat16(device))
    for part in head.modules():
        if isinstance(part, TrainedHead):
            part.place(device, halved)
