"""The one place where a config becomes objects."""

import math
import warnings
from typing import Any

import torch

from zdeep.config import ProblemConfig, TrainConfig
from zdeep.core.ensemble import Ensemble, auto_mu
from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.envs.base import Env, draw
from zdeep.envs.beliefs import Beliefs
from zdeep.envs.registry import make_env
from zdeep.envs.wrappers import Horizon, Prior
from zdeep.learn import ranks
from zdeep.nets.heads import Head, MixtureHead, StateActionHead, StateHead
from zdeep.nets.trunk import Trunk, has_fast_bfloat16


def build_env(config: ProblemConfig) -> Env:
    arguments = dict(config.env)
    return make_env(arguments.pop("name", None), arguments)


def with_prior(env: Env, config: ProblemConfig) -> Env:
    if config.prior is None:
        return env
    return Prior(env, [1.0] * env.n_actions if config.prior == "uniform" else config.prior)


def resolve_mu(env: Env, config: ProblemConfig, beta: float, acyclic: bool) -> float:
    if config.mu != "auto":
        return config.mu
    acyclic = acyclic or config.horizon is not None
    largest = env.max_step_reward
    if largest is None and not acyclic and config.gamma == 1:
        largest = _largest_step_reward(env)
    if largest and largest > 0 and not acyclic and config.gamma == 1:
        message = (
            f"steps pay up to {largest:g}, and mu=auto must cancel that to keep Z finite, which rewards ending early"
        )
        warnings.warn(f"{message}; set gamma below 1, a horizon, or mu itself", ZDeepWarning, stacklevel=2)
    n_actions = env.n_actions if config.prior is None else 1  # a prior's weights already sum to 1
    return (
        auto_mu(n_actions=n_actions, acyclic=acyclic, beta=beta, gamma=config.gamma, max_step_reward=largest or 0.0)
        + 0.0
    )


def _largest_step_reward(env: Env) -> float:
    """As far as random play shows."""
    generator, slots, largest = torch.Generator().manual_seed(0), torch.arange(32), 0.0
    episodes = env.episodes(len(slots), generator, training=True)
    state = episodes.begin(slots)
    for _ in range(200):
        state, reward, done, truncated = episodes.step(slots, state, draw(env.legal(state).float(), generator))
        largest = max(largest, float((reward * ~done).max()))
        if len(over := slots[done | truncated | ~env.legal(state).any(1)]):
            state = state.index_put((over,), episodes.begin(over))
    episodes.close()
    return largest


def resolve(config: TrainConfig, env: Env) -> TrainConfig:
    """Replace each "auto" that shapes the result by its number. Budgets follow the problem's size alone."""
    if config.head != "state_action" and not env.has_model:
        raise InputError(
            f"head={config.head} needs a model of the transitions, and this environment has none; "
            "use head=state_action, which learns from samples"
        )
    size = min((env.n_states or 1000) * (config.horizon or 1), 10**6)
    noisy = config.head == "state_action" and not env.deterministic
    if env.discrete and env.n_states is not None and size <= 10**5:  # repeated states cost the network nothing
        envs = 12288 if noisy else min(8192, max(256, size // 2))
    else:
        envs = 1024 if size > 1000 else 256
    low, high = config.beta_range or (config.beta, config.beta)
    automatic: dict[str, Any] = {
        "envs": envs,
        "batch": min(1024, max(256, size // 8)),
    }
    learn = {key: value for key, value in automatic.items() if getattr(config.learn, key) == "auto"}
    return config.model_copy(
        update={
            "beta": config.beta if low <= config.beta <= high else (low + high) / 2,
            "mu": resolve_mu(env, config, high, env.acyclic),
            "steps": 100 * round(min(300, max(10, 3 * math.sqrt(size)))) if config.steps == "auto" else config.steps,
            "learn": config.learn.model_copy(update=learn),
        }
    )


def build_head(config: TrainConfig, env: Env) -> Head:
    """The network for a resolved config, around the environment as the horizon, prior and beliefs change it."""
    assert config.mu != "auto"
    ensemble = Ensemble(config.beta, config.mu, config.gamma, config.horizon, config.backup)
    env.adapt(ensemble, uses_model=config.head != "state_action")
    example = torch.zeros(
        1, sum(leaf.width for leaf in env.leaves), dtype=torch.long if env.discrete else torch.float32
    )
    env = with_prior(env, config)
    if config.horizon:
        env = Horizon(env, config.horizon)
    example = env.complete(example, action_mask=torch.ones(1, env.n_actions))
    shared = (ensemble, config.beta_range, config.net, example)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(config.seed)
        if config.belief.family == "mixture":
            return MixtureHead(Beliefs(env, config.belief.support), *shared, config.belief.components)
        # At point beliefs, where the product family is trained, the belief-state loss is the state head's.
        return (StateActionHead if config.head == "state_action" else StateHead)(env, *shared)


def place(head: Head, config: TrainConfig) -> None:
    """Move the trunk to its device, and settle its precision there."""
    name, trunks = config.device, [module for module in head.modules() if isinstance(module, Trunk)]
    if name == "auto":
        name = f"cuda:{ranks.index() % torch.cuda.device_count()}" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
        for trunk in trunks:
            trunk.to(device)
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"device={name} cannot be used ({str(error).splitlines()[0]:.100}); try device=cpu") from None
    precision = config.net.precision
    for trunk in trunks:
        trunk.halved = precision == "bfloat16" or (precision == "auto" and has_fast_bfloat16(device))
