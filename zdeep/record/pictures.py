"""Which figures a run gets, and from what."""

from functools import cached_property

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from zdeep.core.segments import segment_softmax
from zdeep.exact.paths import sample_paths
from zdeep.grade.belief_oracle import two_state_curve
from zdeep.grade.curves import Curves, exact_curves, learned_curves
from zdeep.grade.examiner import Examiner
from zdeep.grade.grade import Grade
from zdeep.grade.oracle import TabularOracle, learned_log_z
from zdeep.infer.sample import play
from zdeep.pomdp.listed_beliefs import ListedBeliefs, plans_with_beliefs
from zdeep.record import figures
from zdeep.record.solution import row_name

CURVE_POINTS, DRAWN_PATHS, LONGEST_DRAWN = 21, 6, 5000


class Pictures:
    def __init__(self, examiner: Examiner) -> None:
        self.examiner, self.head = examiner, examiner.head

    def of(self, grade: Grade) -> dict[str, Figure]:
        drawn = self._of_pomdp(grade) if plans_with_beliefs(self.head.problem) else {}
        if "log_z" not in drawn and (figure := self._state_by_state(grade)):
            drawn["log_z"] = figure
        drawn = drawn or {"log_z": self._log_weights(grade)}
        if self.head.beta_range:
            curves = {"learned": learned_curves(self.head, self.examiner.starts, self._betas)}
            drawn["beta_curves"] = figures.curves_figure(self._betas, self._exact_curves | curves)
        return drawn

    def _of_pomdp(self, grade: Grade) -> dict[str, Figure]:
        drawn, problem = {}, self.head.problem
        if returns := grade.returns:
            bars = {"QMDP": returns.qmdp, "the greedy policy": returns.greedy, "upper bound": returns.upper_bound}
            drawn["returns"] = figures.returns_figure(
                {name: x for name, x in bars.items() if x is not None and np.isfinite(x)}
            )
        if isinstance(problem, ListedBeliefs) and len(problem.first_states) == 2:
            beliefs, exact = self._two_state_curve
            index, labels = int(problem.listing.index(problem.first_states)[1]), problem.listing.mdp.state_labels
            name = labels[index] if labels else f"state {row_name(problem.first_states[1].numpy())}"
            if exact is not None and np.isfinite(exact).all():
                drawn["log_z"] = figures.belief_figure(
                    beliefs[:, index].numpy(), exact, learned_log_z(self.head, beliefs), name
                )
        return drawn

    @cached_property
    def _two_state_curve(self) -> tuple[Tensor, np.ndarray | None]:
        assert isinstance(self.head.problem, ListedBeliefs)
        return two_state_curve(self.head.problem, self.head.ensemble)

    def _state_by_state(self, grade: Grade) -> Figure | None:
        oracle, compared = self.examiner.oracle, grade.comparison
        if compared is None:
            return None
        if not isinstance(oracle, TabularOracle) or compared.choice_log_z is None or self.head.problem.plane is None:
            return figures.scatter_figure(compared.exact, compared.learned)
        policy = segment_softmax(compared.choice_log_z, oracle.listing.mdp.state_ptr)[1]
        listing = oracle.listing
        paths = sample_paths(
            listing.mdp, policy, DRAWN_PATHS, self.examiner.seed, min(LONGEST_DRAWN, listing.problem.max_steps)
        )
        plane = figures.lay_flat(
            listing, oracle.graded, policy, [listing.states.numpy()[path.states] for path in paths]
        )
        return figures.plane_figure(plane, compared.exact, compared.learned)

    def _log_weights(self, grade: Grade) -> Figure:
        settings = self.examiner.settings
        episodes = min(256, settings.samples) if self.head.problem.has_model else min(16, settings.episodes)
        totals = play(self.head, max(1, episodes), self.examiner.beta, self.examiner.stream())
        marks = {"learned log Z": grade.log_z, "exact log Z": grade.oracle.log_z if grade.oracle else None}
        label = "log importance weight of a sampled episode"
        return figures.histogram_figure(totals.log_weight.numpy(), label, "episodes", marks)

    @property
    def _betas(self) -> np.ndarray:
        assert self.head.beta_range
        return np.linspace(*self.head.beta_range, CURVE_POINTS)

    @cached_property
    def _exact_curves(self) -> dict[str, Curves]:
        curves = exact_curves(self.examiner.oracle, self.head.problem, self.head.ensemble, self._betas)
        return {"exact": curves} if curves else {}
