"""Thermodynamics at the start state: log Z and its derivatives against beta."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from zdeep import exact
from zdeep.core.ensemble import Ensemble
from zdeep.grade.oracle import Oracle, TabularOracle, closed_form
from zdeep.infer.guide import Guide
from zdeep.protocol.problem import Problem, Starts

Curves = dict[str, np.ndarray]
NAMES = ("log_z", "value", "variance")
STEP = 1e-3
MOST_STARTS = 1024


def derivatives(guide: Guide, state: Tensor, beta: Tensor) -> list[Tensor]:
    """log Z, value and variance, each [B]. Reverse mode twice: forward mode goes wrong through layer norms."""
    with torch.inference_mode(False), torch.enable_grad():
        state, beta = state.clone(), beta.clone().requires_grad_()
        found = [guide.log_z(state, beta)]
        for _ in range(2):
            found.append(torch.autograd.grad(found[-1].sum(), beta, create_graph=True)[0])
    return [part.detach() for part in found]


def learned_curves(guide: Guide, given: Starts, betas: np.ndarray) -> Curves:
    weights, rows = given.prob.topk(min(len(given.prob), MOST_STARTS))
    starts, weights = given.states[rows], weights / weights.sum()
    beta = torch.tensor(betas, dtype=torch.float32).repeat_interleave(len(starts))
    found = derivatives(guide, starts.repeat(len(betas), 1), beta)
    return {
        name: (part.view(len(betas), -1).double() @ weights).numpy() for name, part in zip(NAMES, found, strict=True)
    }


def exact_curves(oracle: Oracle | None, problem: Problem, ensemble: Ensemble, betas: np.ndarray) -> Curves | None:
    if closed_form(problem, ensemble) is not None:
        centres = np.maximum(betas, STEP)
        points = [betas, centres - STEP, centres, centres + STEP]
        log_z, low, mid, high = np.array(
            [[closed_form(problem, replace(ensemble, beta=b)) for b in row] for row in points]
        )
        return {"log_z": log_z, "value": (high - low) / (2 * STEP), "variance": (high - 2 * mid + low) / STEP**2}
    if isinstance(oracle, TabularOracle):
        found = exact.sweep(oracle.listing.mdp, betas, ensemble.mu, ensemble.backup, ensemble.gamma)
        return {name: getattr(found, name) for name in NAMES}
    return None
