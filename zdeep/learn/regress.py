"""Regression: gradient steps towards the targets, with the losses and the batches that they use."""

import contextlib
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional

from zdeep import functional as zf
from zdeep.learn import ranks
from zdeep.learn.parts import Backup, Context, Regress, Round, State, Targets
from zdeep.learn.schedules import Schedule, quadratic_decay
from zdeep.learn.settings import OptimSettings
from zdeep.learn.soap import MAX_ROTATED, Soap
from zdeep.nets.heads import TrainedHead
from zdeep.protocol.devices import seeded

WARM_UP_STEPS = 50
CHECKED = 32  # states at which the network is asked again after a fit
HUBER_NATS = 3.0
STEEPEST = 10.0  # an exponential goes on from here as a straight line, so that float32 holds its gradient's square
LEVEL_WEIGHT = 0.03  # of the error that all of a state's actions share, which the policy ignores
PRIORITISED = 0.5  # of a batch is drawn by its error, since one wrong cell in a doorway loses every cell behind it

Loss = Callable[[Tensor, Tensor], Tensor]  # (log_z, target) -> elementwise
Objective = Callable[[Tensor, Targets], Tensor]  # (the head's outputs, a batch) -> its losses before they are weighted
Batches = Callable[[Context, Targets, int], list[Tensor | slice]]  # the rows of each of so many steps


def power_loss(log_z: Tensor, target: Tensor, power: float, steepest: float = STEEPEST) -> Tensor:
    """The Z-learning loss, which goes on along its tangent once power (target - log_z) is above `steepest`."""
    if power < 1e-12:
        return zf.z_learning_loss(log_z, target)
    gap, knee = target - log_z, steepest / power
    tangent = math.expm1(steepest) / power * (gap - knee).relu()
    return zf.z_learning_loss(torch.zeros_like(gap), gap.clamp(max=knee), power) + tangent


def huber_loss(log_z: Tensor, target: Tensor, power: float) -> Tensor:
    """Geometric up to 3 nats, and reweighted so that its minimum lies near the power mean."""
    weight = (power / 2 * (target - log_z.detach()).clamp(-HUBER_NATS, HUBER_NATS)).exp()
    return weight * functional.huber_loss(log_z, target, reduction="none", delta=HUBER_NATS)


def z_loss(log_z: Tensor, target: Tensor) -> Tensor:
    """The paper's Delta (section 3.2), on Z itself, for a target that is already summed over the actions."""
    return zf.belief_loss(log_z, target[..., None], in_logs=False, ceiling=STEEPEST)


def each_column(predicted: Tensor, batch: Targets, loss: Loss) -> Tensor:
    return loss(predicted, batch.log_z)


def sum_of_factors(predicted: Tensor, batch: Targets, loss: Loss) -> Tensor:
    """Fits the sum of the terms that `batch.weight` marks."""
    joint = torch.where(batch.weight > 0, predicted, 0.0).sum(1, keepdim=True)
    return loss(joint, batch.log_z)


def mostly_advantages(predicted: Tensor, batch: Targets, loss: Loss) -> Tensor:
    """Spends the network on the differences between a state's actions, and so on the policy."""
    return loss(predicted, _without_shared_error(predicted, batch))


def _without_shared_error(predicted: Tensor, targets: Targets) -> Tensor:
    error = targets.weight * (targets.log_z - predicted.detach())
    shared = error.sum(1, keepdim=True) / targets.weight.sum(1, keepdim=True)
    return targets.log_z - (1 - LEVEL_WEIGHT) * shared


def shuffled(context: Context, targets: Targets, updates: int) -> list[Tensor | slice]:
    """Passes over the rows in random order."""
    n, size = len(targets.state), context.settings.batch
    if n <= size:
        return [slice(None)] * updates
    passes = [torch.randperm(n, generator=context.generator) for _ in range(math.ceil(updates * size / n))]
    return list(torch.cat(passes).split(size)[:updates])


def prioritised(context: Context, targets: Targets, updates: int) -> list[Tensor | slice]:
    """Rows drawn partly by their error, as `mostly_advantages` weighs it."""
    size = context.settings.batch
    predicted = torch.cat(list(map(context.head, targets.state.split(size), targets.beta.split(size))))
    weighed = targets.weight * (_without_shared_error(predicted, targets) - predicted)
    error = (weighed * (targets.log_z - predicted)).sum(1).nan_to_num(0.0).clamp(min=1e-12)
    chance = PRIORITISED * error / error.mean() + 1 - PRIORITISED
    return list(torch.multinomial(chance, updates * size, replacement=True, generator=context.generator).split(size))


class GradientSteps(Regress):
    """Steps of SOAP on `objective`. `rate` gives the share of the learning rate that is left.

    `objective` is given the head's own columns, or those of the module that `outputs` makes of the head.
    """

    head: TrainedHead

    def __init__(
        self,
        context: Context,
        optim: OptimSettings,
        objective: Objective,
        rate: Schedule = quadratic_decay,
        batches: Batches = shuffled,
        longest_rotated: int = MAX_ROTATED,
        outputs: Callable[[TrainedHead], nn.Module] | None = None,
    ) -> None:
        super().__init__(context)
        self.optim, self.objective, self.rate, self.batches = optim, objective, rate, batches
        self.longest_rotated = longest_rotated
        self.restart()
        module = outputs(self.head) if outputs else self.head
        self._forward = ranks.synchronised(module, may_skip_weights=self.head.encoder is not None)
        self._loss = self._lr = 0.0

    def restart(self) -> None:
        self.optimiser = Soap(self.head.parameters(), self.optim, self.longest_rotated)

    def before_round(self) -> None:
        self.head.eval()
        self.head.trunk.train()  # targets come in the precision of training, but with no dropout in an encoder

    def fit(self, formed: Round, backup: Backup, updates: int) -> None:
        with torch.no_grad():
            batches = self.batches(self.context, formed.targets, updates)
        self._lr = self.optim.lr * self.rate(formed.progress) * self.context.caution
        total = torch.zeros(())
        with self._training():
            for rows in batches if self._lr else ():
                total += self._step(formed.targets[rows], backup) / len(batches)
        self._loss = float(total)

    def _step(self, batch: Targets, backup: Backup) -> Tensor:
        predicted = self._forward(batch.state, batch.beta)
        batch = backup.renew(predicted, batch)
        loss = (batch.weight * self.objective(predicted, batch)).sum() / len(batch.state)
        loss.backward()
        self.optimiser.step(self._lr * min(1.0, (self.optimiser.steps + 1) / WARM_UP_STEPS))
        return loss.detach()

    @contextlib.contextmanager
    def _training(self) -> Iterator[None]:
        """An encoder's dropout draws from torch's own stream, and its batch norms keep statistics on each rank."""
        with seeded(self.context.seed + self.context.steps, self.head.device):
            self.head.train()
            yield
        self.head.eval()
        for buffer in () if self.head.encoder is None else self.head.encoder.buffers():
            if buffer.is_floating_point():
                buffer.copy_(ranks.average(buffer))

    def reach(self, formed: Round) -> float:
        weights = sum(float(p.detach().sum()) for p in self.head.parameters())
        if not math.isfinite(self._loss + weights):
            return math.nan
        some = formed.targets[:: math.ceil(len(formed.targets.state) / CHECKED)]
        arrived = self.head.live_log_z(some.state, some.beta)
        return float(torch.maximum(formed.targets.log_z.abs().max(), arrived.abs().max()))

    def metrics(self) -> dict[str, float]:
        return {"train/loss": self._loss, "train/learning_rate": self._lr}

    def state_dict(self) -> State:
        return {"optimiser": self.optimiser.state_dict()}

    def load_state_dict(self, saved: State) -> None:
        self.optimiser.load_state_dict(saved["optimiser"])
