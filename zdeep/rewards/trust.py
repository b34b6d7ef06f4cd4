"""A Newton step on a likelihood that is only estimated, and what it must gain to be kept.

Where neighbouring choices attract each other, a whole step overshoots to rewards at which nearly all paths are alike,
and the next one goes wild. Heights are the mean log probability of a path. Shapes: F features.
"""

from dataclasses import dataclass

import numpy as np

from zdeep.core.segments import Floats
from zdeep.rewards.likelihood import Evaluation
from zdeep.rewards.newton import newton_step

LONGEST_STEP = 1.5  # nats, in the reward of a typical step
NOISE = 1.0  # nats; by which two estimates of a height may differ for no reason


@dataclass(frozen=True, eq=False)
class Step:
    start: Floats  # [F]
    whole: Floats  # [F], to the maximum of the quadratic
    height: float = -np.inf  # at the start
    variance: float = 0.0  # that the whole step adds to the log weights of episodes
    share: float = 1.0  # of it that is taken

    @classmethod
    def towards_maximum(cls, start: Floats, at: Evaluation, radius: float) -> "Step":
        """From scores by path. The step's `spread` is at most `radius`."""
        whole = newton_step(at)
        variance = float(whole @ at.scores.mean(0))
        too_long = max(1.0, np.abs(whole).max() / LONGEST_STEP, np.sqrt(abs(variance)) / radius)
        return cls(start, whole, float(at.log_prob.mean()), variance, 1 / too_long)

    @property
    def end(self) -> Floats:
        return self.start + self.share * self.whole

    @property
    def spread(self) -> float:
        """The standard deviation that it adds to the log weights."""
        return self.share * abs(self.variance) ** 0.5

    @property
    def promise(self) -> float:
        """The gain in height, if the likelihood were quadratic."""
        return self.variance * self.share * (1 - self.share / 2)

    @property
    def floor(self) -> float:
        """The height that its end must exceed."""
        return self.height + self.promise / 4 - NOISE
