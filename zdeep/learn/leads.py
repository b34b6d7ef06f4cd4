"""How far the best action is ahead: a state's own scale, whatever beta and the size of the rewards."""

from torch import Tensor

from zdeep.nets.heads import ILLEGAL

TINY = 1e-9


def regret_and_lead(log_z_sa: Tensor) -> tuple[Tensor, Tensor]:
    """The nats by which each action [..., A] is behind the best, and their mean [..., 1] over the legal ones."""
    legal, regret = log_z_sa > ILLEGAL, log_z_sa.amax(-1, keepdim=True) - log_z_sa
    return regret, (regret * legal).sum(-1, keepdim=True) / legal.sum(-1, keepdim=True) + TINY
