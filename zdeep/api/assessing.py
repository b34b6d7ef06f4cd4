"""`assess`: the grade of a log Z function that was made anywhere."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from zdeep.api.fitting import configured
from zdeep.api.loading import check_default_dtype
from zdeep.config.ensemble import resolve_mu, settle
from zdeep.config.environments import wrapped
from zdeep.config.placement import device_named, own_device
from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.core.schema import keys_of
from zdeep.core.spelling import suggestion
from zdeep.grade.eubo import eubo
from zdeep.grade.examiner import Examiner
from zdeep.grade.settings import GradeSettings
from zdeep.nets.function import FunctionHead
from zdeep.protocol.devices import CPU, moved
from zdeep.record.folder import strict

KEYS = ("grade", "seed", "backup", "horizon", "prior", "env")


@torch.inference_mode(False)
def assess(
    env: Any,
    log_z: Callable[[Tensor], Any],
    beta: float = 1.0,
    mu: float | str = "auto",
    gamma: float = 1.0,
    *,
    paths: Sequence[tuple[Any, Any]] | None = None,
    device: str | torch.device | None = None,
    **keys: Any,
) -> dict[str, Any]:
    """Grade any function as a run's network is graded. Its policy comes from one step through the model.

    Args:
        env: As for `fit`. It needs a model, and states that the agent sees.
        log_z: From states [B, D] to log Z [B], as a tensor or an array. It is called on live states only. With a
            horizon a state's last entry is the time.
        beta: The inverse temperature of the Z that the function is meant to be.
        mu: What each step adds to that log Z, or "auto" as for `fit`.
        gamma: Its discount.
        paths: Whole episodes drawn from the exact policy, each as (states, actions). They bound log Z from above.
        device: Where the function is given its states. By default that is where `env` keeps its tensors.
        **keys: `grade`, `seed`, `backup`, `horizon`, `prior` and those under `env`, as for `fit`.

    Returns:
        The part of a run's summary that is its grade, `verdict` included, with `beta`, `mu` and `eubo`.

    Raises:
        InputError: If the environment has no model, or the function gives NaN or another shape.
    """
    check_default_dtype()
    if not callable(log_z):
        raise InputError(f"log_z must be a function from states [B, D] to log Z [B], not {log_z!r:.80}")
    if unknown := [key for key in keys if key.partition(".")[0] not in KEYS]:
        known = [*KEYS, *(f"grade.{key}" for key in keys_of(GradeSettings)), "beta", "mu", "gamma", "paths", "device"]
        raise InputError(
            f"assess trains nothing, and takes no {unknown[0]}; its keys are {', '.join(KEYS)}"
            + suggestion(unknown[0], known)
        )
    config, problem = configured(env, keys | {"beta": beta, "mu": mu, "gamma": gamma})
    if not problem.has_model or problem.hides_state:
        raise InputError("assess needs a model of the transitions, and states that the agent sees")
    config = settle(config, problem)
    weights = (
        float(config.beta),
        resolve_mu(config, problem, float(config.beta), problem.acyclic, problem.max_step_reward),
    )
    ensemble = Ensemble(*weights, config.gamma, config.horizon, config.backup)
    device = device_named(own_device(problem) if device is None else device)
    head = FunctionHead(wrapped(problem.for_training(ensemble, uses_model=True), config), ensemble, log_z, device)
    with torch.no_grad():
        bound = None if paths is None else eubo(head, moved(paths, CPU))
        grade = Examiner(head, config.grade, config.seed, bound).grade()
    for doubt in grade.warnings:
        warnings.warn(doubt, ZDeepWarning, stacklevel=3)
    given = {"beta": ensemble.beta, "mu": ensemble.mu, "eubo": bound and bound._asdict()}
    return strict(given | grade.summary())
