"""A resolved config as objects: the problem, the head and the learner."""

import pkgutil
from typing import Any

import torch
from torch import nn

from zdeep.compat.gated import GatedHead
from zdeep.config.baselines import baseline_recipe
from zdeep.config.environments import from_name, wrapped
from zdeep.config.placement import device_of_states
from zdeep.config.recipes import RECIPES
from zdeep.config.schema import ProblemConfig, TrainConfig
from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.learn.loop import Learner
from zdeep.nets.chance import ChanceHead, chance_layout
from zdeep.nets.coding import Coder
from zdeep.nets.find_layout import general_layout
from zdeep.nets.general import GeneralHead
from zdeep.nets.grids import Grids
from zdeep.nets.heads import Head, TrainedHead
from zdeep.nets.layout import Layout
from zdeep.nets.level_heads import FactoredHead, StateActionHead, StateHead
from zdeep.nets.lookup import LookupHead
from zdeep.nets.pairs import MOST_VALUES, PairTables
from zdeep.nets.walk_heads import WalkHead
from zdeep.pomdp.beliefs import Beliefs
from zdeep.pomdp.heads import MixtureHead
from zdeep.pomdp.hidden import list_hidden
from zdeep.pomdp.listed_beliefs import ListedBeliefs
from zdeep.pomdp.vectors import VectorHead
from zdeep.protocol.probe import probe
from zdeep.protocol.problem import Problem

# At point beliefs, where the product family is trained, the belief-state loss is the state head's.
HEADS: dict[str, type[TrainedHead]] = {"state_action": StateActionHead, "state": StateHead, "belief": StateHead}
GENERAL_HEADS = {head.architecture: head for head in (GeneralHead, ChanceHead, GatedHead)}
ARCHITECTURES = {"vectors": "vectors", "general": "general", "chance": "chance", "walks": "walks", "map": "grids"}


def build_problem(config: ProblemConfig) -> Problem:
    arguments = dict(config.env)
    return from_name(arguments.pop("name", None), arguments)


def build_head(
    config: TrainConfig, problem: Problem, encoder: nn.Module | None = None, saved: dict[str, Any] | None = None
) -> Head:
    """The network, around the problem as the horizon, prior and beliefs change it.

    With the checkpoint `saved` it has that one's architecture, whichever the recipe now uses.
    """
    assert config.mu != "auto"
    ensemble = Ensemble(config.beta, config.mu, config.gamma, config.horizon, config.backup)
    problem = wrapped(problem.for_training(ensemble, uses_model=config.head != "state_action"), config)
    architecture = saved["architecture"] if saved else _architecture(config)
    if architecture == "vectors":
        if encoder is not None:
            raise InputError("recipe=vectors has no network for the encoder; add recipe=standard")
        return VectorHead(ListedBeliefs(list_hidden(problem)), ensemble, config.belief.components)
    if architecture == "lookup":
        if encoder is not None or config.net.encoder:
            raise InputError("algorithm=tabular_z has no network for the encoder; use algorithm=soft_q")
        return LookupHead(problem, ensemble)
    width, dtype = sum(leaf.width for leaf in problem.leaves), torch.long if problem.discrete else torch.float32
    example = problem.complete(torch.zeros(3, width, dtype=dtype), action_mask=torch.ones(3, problem.n_actions))
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        if encoder is None and config.net.encoder:
            encoder = _imported(config.net.encoder)
        shared = (ensemble, config.beta_range, config.net, example, encoder)
        if architecture == "mixture":
            return MixtureHead(Beliefs(problem, config.belief.support), *shared, config.belief.components)
        looks_ahead = config.head == "state" and problem.has_model
        if general := GENERAL_HEADS.get(architecture):
            layout = general.layout_type(**saved["layout"]) if saved else _layout(config, problem)
            return general(problem, *shared, _coder(architecture, layout, encoder), looks_ahead, layout)
        if architecture == "walks":
            sizes = problem.category_sizes
            paired = encoder is None and sizes and max(sizes) <= MOST_VALUES
            return WalkHead(problem, *shared, PairTables(sizes) if paired else None, looks_ahead)
        code = Grids(problem) if architecture == "grids" else None
        head = (FactoredHead if problem.factors else HEADS[config.head])(problem, *shared, code)
        head.architecture = architecture
        return head


def _coder(architecture: str, layout: Layout, encoder: nn.Module | None) -> Coder | None:
    """Under chance sines would fit the noise of draws, and repeat where chance leads beyond the usual range."""
    if encoder is not None or layout.own_features or architecture == "gated":
        return None
    return Coder(layout, waved=architecture != "chance")


def _layout(config: TrainConfig, problem: Problem) -> Layout:
    if config.recipe == "chance":
        return chance_layout(problem, config.gamma)
    return general_layout(problem, probe(problem), config.beta)


def _architecture(config: TrainConfig) -> str:
    """That of a new run."""
    if config.algorithm == "tabular_z":
        return "lookup"
    return ARCHITECTURES.get(config.recipe, "mixture" if config.belief.family == "mixture" else "standard")


def _imported(name: str) -> nn.Module:
    try:
        return pkgutil.resolve_name(name)()
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"cannot make net.encoder={name}, which should read module:Class and need no arguments: {error}"
        ) from None


def build_learner(config: TrainConfig, head: Head, problem: Problem) -> Learner:
    """`problem` is the one that was given."""
    if config.head == "state_action" and (played := problem.as_played()) is not problem:
        head = head.over(wrapped(played, config))
    row = RECIPES[config.recipe] if config.algorithm == "zdeep" else baseline_recipe
    return Learner(head, row(config, head), config.learn, config.seed, config.early_stop, device_of_states(head))
