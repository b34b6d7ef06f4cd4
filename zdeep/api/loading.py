"""`load`: from a checkpoint to an agent."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from zdeep.api.agent import Agent
from zdeep.api.model import Model, PathLike
from zdeep.config.build import build_head
from zdeep.config.environments import given_again, restore
from zdeep.config.overrides import override
from zdeep.config.placement import place
from zdeep.config.schema import TrainConfig, validate
from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.gym.copying import statistics_frozen
from zdeep.gym.played import GymEnv
from zdeep.nets.general import GeneralHead
from zdeep.nets.heads import Head, SumHead
from zdeep.protocol.fingerprint import change_since
from zdeep.protocol.problem import Problem
from zdeep.record.folder import read_checkpoint
from zdeep.record.history import History


@torch.inference_mode(False)
def load(
    run: PathLike,
    env: Any = None,
    trust: bool = False,
    encoder: nn.Module | None = None,
    device: str | torch.device = "cpu",
) -> Agent:
    """The agent of a run folder. Nothing in it is executed, unless `trust` allows that.

    Args:
        run: The folder.
        env: Needed only if the run was trained with your own. If it is seen to have changed, or is left out where log Z
            reads its `final_reward`, there is a warning and the verdict is `unchecked`.
        trust: Whether to import a module that the run names.
        encoder: Needed only if the run was trained with your own. Its weights are overwritten.
        device: Where the network goes, wherever it was trained. "auto" is as for `fit`.

    Returns:
        The agent.

    Raises:
        InputError: If the run is missing or damaged, `env` or `encoder` does not fit it, or there is no such device.
    """
    check_default_dtype()
    with damage_named(run):
        saved = read_checkpoint(Path(run))
        model, summary = _model(saved, env, trust, encoder, device), saved["summary"]
        if (change := warn_of_change(saved, model.problem) or _warn_of_stand_in(model.head)) and summary.get("verdict"):
            unchecked = {"word": "unchecked", "low": None, "high": None, "reasons": [change]}
            summary = summary | {"verdict": summary["verdict"] | unchecked}
        agent = Agent(model, summary)
        agent.history = History(saved.get("history")).columns()
        return agent


def warn_of_change(saved: dict[str, Any], problem: Problem) -> str | None:
    """Warn if a user's own environment is seen not to be the one that the run was trained on, and give the text."""
    taken = saved.get("fingerprint")
    if taken is None or isinstance(problem, GymEnv) or not (change := change_since(taken, problem)):
        return None
    text = f"the environment differs from the one that the run was trained on: {change}"
    warnings.warn(text, ZDeepWarning, stacklevel=4)
    return text


def _warn_of_stand_in(head: Head) -> str | None:
    if not isinstance(head, GeneralHead) or not (stand_in := head.needed_stand_in):
        return None
    text = (
        "log Z reads the environment's final_reward, which a run does not hold. A second network stands in for that, "
        f"and adds an error of about {float(stand_in.error):.2g} nats; pass env= to avoid it. The policy is the same"
    )
    warnings.warn(text, ZDeepWarning, stacklevel=4)
    return text


def check_default_dtype() -> None:
    if (dtype := torch.get_default_dtype()) != torch.float32:
        raise InputError(f"zdeep works in float32, but torch's default dtype is {dtype}; undo torch.set_default_dtype")


def _model(
    saved: dict[str, Any], env: Any, trust: bool, encoder: nn.Module | None, device: str | torch.device
) -> Model:
    with statistics_frozen(env):
        config, problem = reopen(saved, {}, env, trust, encoder)
    parts = tuple((_model(part, None, False, None, device), part["summary"]) for part in saved["parts"])
    heads = [part.head for part, _ in parts]
    head = SumHead(heads, torch.zeros(len(heads)), problem) if heads else build_head(config, problem, encoder, saved)
    head.load_state_dict(saved["weights"])
    place(head, device, config.net.precision)
    return Model(head, problem, config, parts)


def reopen(
    saved: dict[str, Any], changes: Mapping[str, Any], env: Any, trust: bool, encoder: nn.Module | None
) -> tuple[TrainConfig, Problem]:
    config = validate(TrainConfig, override(saved["config"], {**changes, "resume": None, "trust": False}))
    if encoder is not None and not saved["own_encoder"]:
        raise InputError("the run was trained without an encoder, so leave encoder out")
    if encoder is None and (saved["own_encoder"] or config.net.encoder) and not (trust and config.net.encoder):
        raise InputError(
            "the run was trained with its author's own encoder, whose code a run does not hold: "
            "pass encoder= with a module like it, or add trust=true if it was trained with net.encoder"
        )
    if isinstance(env, str) or (env is not None and saved["env"]["name"] not in ("gym", "custom")):
        raise InputError("the run holds its own environment, so leave env out")
    if env is not None:
        return config, given_again(env, saved["env"])
    with damage_named("the checkpoint"):
        return config, restore(saved["env"], config.env, trust, needs_model=config.head != "state_action")


@contextlib.contextmanager
def damage_named(what: PathLike) -> Iterator[None]:
    try:
        yield
    except (KeyError, RuntimeError, TypeError, AssertionError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{what} is damaged, or does not fit this environment or encoder ({cause:.200})") from error
