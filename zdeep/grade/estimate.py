"""log Z at the start without an oracle: by beams, by a bracket, or from below, as the problem allows."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from zdeep.grade import clock
from zdeep.grade.earned import Earned, earned_by_playing, earned_in_model
from zdeep.grade.exhaustive import exhaust
from zdeep.grade.importance import play_from
from zdeep.grade.lookahead import Lookahead
from zdeep.grade.paths import Residuals, Trajectories
from zdeep.grade.pomdp import ceilings, earned_with_beliefs
from zdeep.grade.redraws import is_simulated
from zdeep.grade.simulation import bracket
from zdeep.grade.starts import Panel, learned_at, starts_of
from zdeep.grade.witness import ROUNDING, Witness, testify
from zdeep.infer.guide import Guide, Merging
from zdeep.nets.general import GeneralHead
from zdeep.pomdp.listed_beliefs import ListedBeliefs
from zdeep.protocol.problem import Starts
from zdeep.protocol.spaces import brief

MIN_ESS, USEFUL_ESS = 0.05, 0.2  # for a policy to be fit to sample with, and for its episodes to be a witness
PRECISE = 0.002  # nats of standard error, below which spare time is left unspent
ROUGH = 0.01  # nats of standard error
SHARE, SHARE_IF_ROUGH = 0.1, 0.22  # of the training time, which the last estimate may take
LEAST_SECONDS, MOST_SECONDS = 6.0, 120.0
FEWEST = 256  # episodes or states of a later witness, however short the time
HOTTER = 0.7
FEWER_EPISODES = 16  # with listed beliefs, where each is played until the discount has run out
TIGHT = 0.2  # nats between two bounds that are not worth a word, nor more time
STILL_FINDING = (
    "the search for the table found more the wider it was, so it may miss a mode; train longer, or lower beta"
)
FEW_SOLUTIONS = (
    "a few paths to a far goal carry all the weight, and nothing rules out a better one, so log Z has no upper bound; "
    "train longer, or define walk_start and step_back"
)


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Made by `Agent.estimate`. The bounds are the ends of a 95% interval for log Z.

    Attributes:
        log_z: The beams' estimate. It is None unless Z is a sum over trajectories.
        stderr: Its standard error.
        lower_bound: None where one cannot be given.
        upper_bound: None where one cannot be given.
        ess: The effective sample size, as a fraction of n episodes of the plain policy. None without beams, or with
            chance.
        n: The number of episodes.
        cut_off: How many of them did not end.
        earned: Where beams do not apply, what the policy collects, which bounds log Z from below. It has `log_z`,
            `stderr` and `network_share`.
        exact: Whether the beams held every state, so that no mode can be hidden from them.
        doubts: Reasons to distrust the interval.
    """

    log_z: float | None = None
    stderr: float | None = None
    lower_bound: float | None
    upper_bound: float | None = None
    ess: float | None = None
    n: int
    cut_off: int
    earned: Earned | None = None
    exact: bool = False
    doubts: tuple[str, ...] = ()

    @property
    def policy_doubts(self) -> tuple[str, ...]:
        """Reasons to distrust the policy's samples: an ESS below 0.05."""
        if self.ess is None or self.ess >= MIN_ESS:
            return ()
        return (f"the policy's ESS is {self.ess:.2g}, too low for its samples to stand for Z; train for longer",)


@dataclass(frozen=True)
class _Allowance:
    began: float
    trained_seconds: float

    def left(self, stderr: float) -> float:
        share = SHARE_IF_ROUGH if stderr > ROUGH else SHARE
        return self.began + min(share * self.trained_seconds, MOST_SECONDS) - clock.now()

    def first(self, call: Callable[[int], Witness], n: int) -> "_Heard":
        """With room n; or, if a narrow pass shows that there is no time for three such, with less."""
        narrow = max(FEWEST, n // 8)
        if not self.trained_seconds or narrow >= n:
            return _hear(call, n)
        trial = _hear(call, narrow)
        left = max(self.left(math.inf), self.began + LEAST_SECONDS - clock.now())
        room = min(n, int(narrow * left / 3 / trial.seconds))
        return _hear(call, room) if room > 2 * narrow else trial


def estimate(
    guide: Guide, n: int, beta: float, generator: Generator, trained_seconds: float = 0.0, start: Tensor | None = None
) -> Estimate:
    """Plays n episodes, and runs beams that hold n states in all; wider ones too, for a share of `trained_seconds`.

    `start` [1, D] replaces the problem's own.
    """
    problem, ensemble, allowance = guide.problem, guide.ensemble, _Allowance(clock.now(), trained_seconds)
    if not (problem.has_model or is_simulated(guide)):
        return _from_below(earned_by_playing(guide, n, beta, generator, start), n)
    if isinstance(problem, ListedBeliefs):
        return _below_ceiling(guide, problem, max(2, n // FEWER_EPISODES), beta, generator)
    starts = starts_of(guide, generator) if start is None else Starts(start, torch.ones(1, dtype=torch.float64))
    if is_simulated(guide):
        earned, high, doubts = bracket(guide, starts, n, beta, generator)
        found = _from_below(earned, n)
        return replace(found, upper_bound=_finite(high), doubts=found.doubts + doubts)
    panel = Panel.of(starts, learned_at(guide, starts.states, beta), generator)
    linear = ensemble.gamma == 1 and (problem.deterministic or ensemble.backup == "averaged")
    return (_by_beams if linear else _by_bracket)(guide, panel, n, beta, generator, allowance)


class _Heard(NamedTuple):
    call: Callable[[int], Witness]  # to hear it again, with more room
    room: int
    witness: Witness
    seconds: float


def _hear(call: Callable[[int], Witness], room: int) -> _Heard:
    began = clock.now()
    return _Heard(call, room, call(room), clock.now() - began)


def _by_beams(guide: Guide, panel: Panel, n: int, beta: float, generator: Generator, allowance: _Allowance) -> Estimate:
    """Three witnesses: beams with the network and without, and the policy's episodes or else hotter beams.

    A sum over every state, where that is affordable, replaces them.
    """
    guided, plain = (Trajectories(guide, beta, guided) for guided in (True, False))
    heard = [allowance.first(partial(testify, guided, panel, generator), n)]
    with_network, n = heard[0].witness, heard[0].room
    reached_the_end = with_network.finished and with_network.log_z > -math.inf
    if guide.problem.acyclic:  # an episode may outlast all the beams, and to cut it off would lose its weight
        limit = guided.max_steps
    else:
        limit = with_network.steps if reached_the_end else guide.problem.max_steps
    ess, cut_off, all_heard = None, 0, False
    with suppress(clock.OutOfTimeError):
        began, play = clock.now(), partial(play_from, guide, beta, limit, panel, generator)
        episodes = play(n)
        ess, cut_off = episodes.ess(panel, with_network.by_start), episodes.cut_off
        spare = 0.0 if with_network.exact else allowance.left(with_network.stderr)
        if guide.problem.acyclic and spare > 0 and (whole := exhaust(plain, panel, with_network.steps, spare)):
            heard = [heard[0]._replace(witness=whole, seconds=math.inf)]
        elif not with_network.exact:
            if reached_the_end and ess >= USEFUL_ESS:
                seconds = clock.now() - began
                heard.append(_Heard(lambda more: play(more).witness(panel), n, episodes.witness(panel), seconds))
            elif with_network.stderr > ROUGH:
                heard.append(_hear(partial(testify, Trajectories(guide, beta, True, HOTTER), panel, generator), n))
            if reached_the_end and plain.negligible > -math.inf:  # with nothing to lead it, it may never find an end
                plain.max_steps = min(plain.max_steps, 2 * with_network.steps)
            heard.append(_hear(partial(testify, plain, panel, generator), n))
        all_heard = True
    chosen = max(heard, key=lambda one: one.witness.merit)
    # A poor network's beams have a heavy tail that a few do not show.
    if (ess or 0.0) < MIN_ESS and _as_good(heard[-1].witness, chosen.witness):
        chosen = heard[-1]
    best = _widened(chosen, allowance)
    doubts = tuple(_doubts_of_beams(best, with_network, panel))
    if not best.exact and (lack := _table_may_lack(guide)):  # beams that a table leads lack what it does
        best = replace(best, high=best.high + lack)
        doubts += (FEW_SOLUTIONS if lack == math.inf else STILL_FINDING,) if lack > TIGHT else ()
    if not (all_heard or best.exact):  # a network must not confirm itself
        best = replace(best, high=math.inf)
        doubts += ("there was no time for the beams that do without the network; zdeep.evaluate has no limit",)
    return Estimate(
        log_z=best.log_z,
        stderr=best.stderr,
        lower_bound=_finite(best.low),
        upper_bound=_finite(best.high),
        ess=ess if guide.problem.deterministic else None,
        n=n,
        cut_off=cut_off,
        exact=best.exact,
        doubts=doubts,
    )


def _table_may_lack(guide: Guide) -> float:
    head = guide.head if isinstance(guide, Merging) else guide
    return float(head.table.may_lack) if isinstance(head, GeneralHead) else 0.0


def _as_good(one: Witness, best: Witness) -> bool:
    return best.low <= one.high < math.inf and one.stderr <= 2 * best.stderr


def _doubts_of_beams(best: Witness, with_network: Witness, panel: Panel) -> Iterator[str]:
    if best.low > with_network.high + TIGHT:
        yield (
            f"other beams found {best.log_z - with_network.log_z:.2g} nats more than the network's first ones, so the "
            "network misses a mode, and they may miss another; explore more with explore.epsilon, or lower beta"
        )
    if not best.finished:
        yield "the beams were cut off with weight left, so Z may be larger, or infinite; lower mu, or raise max_steps"
    elif best.log_z == -math.inf:
        start = brief(panel.states[best.by_start.argmin()])
        yield (
            f"no beam reached an end from the start {start}, so they say nothing of log Z; if an episode can end "
            "from there, train for longer, or raise grade.samples"
        )
    elif best.high == math.inf:
        yield "the beams differ too much to bound log Z from above; train for longer, or raise grade.samples"


def _by_bracket(
    guide: Guide, panel: Panel, n: int, beta: float, generator: Generator, allowance: _Allowance
) -> Estimate:
    """f + E[D] <= log Z <= f + log E[e^D], for any f (compare Brown, Smith & Sun, 2010)."""
    gamma = guide.ensemble.gamma
    earned = earned_in_model(Lookahead(guide, beta), panel.starts, n, generator)

    def call(shift: float, room: int) -> Witness:
        return testify(Residuals(guide, beta, shift), panel, generator, room)

    first = _hear(partial(call, 0.0), n)
    upper = first.witness
    shift, level_error = 0.0, earned.log_z - float(panel.starts.prob @ panel.learned)
    if gamma < 1 and upper.high - earned.low > TIGHT and TIGHT < abs(level_error) < math.inf:
        # Under a discount an error in the level of f adds up step after step, and loosens the bound for nothing.
        centred = call(level_error, n)
        shift, upper = (level_error, centred) if centred.high < upper.high else (0.0, upper)
    if upper.high - earned.low > TIGHT:
        upper = _widened(_Heard(partial(call, shift), n, upper, first.seconds), allowance)
    found, low = _from_below(earned, n), earned.low - ROUNDING * (10 + abs(earned.low))
    # The beams leave out a little flow. If they fall below what the policy earns, they have missed more.
    high = upper.high + 10 * math.exp(Residuals.negligible)
    if high == math.inf or high < low - TIGHT:
        doubt = "the network's residuals are too uneven to bound log Z from above; train for longer"
        return replace(found, doubts=(*found.doubts, doubt))
    return replace(found, lower_bound=_finite(min(low, high)), upper_bound=_finite(max(low, high)))


def _below_ceiling(guide: Guide, problem: ListedBeliefs, n: int, beta: float, generator: Generator) -> Estimate:
    """The bracket's upper end is no use here. Vectors have no residual along a poor plan that they have settled on."""
    earned = earned_with_beliefs(guide, n, beta, generator)
    high = ceilings(problem, guide.ensemble).log_z
    low = min(earned.low, high) - 10 * ROUNDING * (10 + abs(earned.low))
    return replace(_from_below(earned, n), lower_bound=_finite(low), upper_bound=_finite(high))


def _from_below(earned: Earned, n: int) -> Estimate:
    doubts = _doubts_from_below(earned)
    return Estimate(lower_bound=_finite(earned.low), n=n, cut_off=earned.cut_off, earned=earned, doubts=doubts)


def _doubts_from_below(earned: Earned) -> tuple[str, ...]:
    if earned.log_z == -math.inf:
        return ("the policy runs into dead ends, so it bounds nothing from below",)
    if earned.low == -math.inf and earned.cut_off:
        return (f"{earned.network_share:.0%} of the episodes were cut off, too many to bound log Z from below",)
    return ()


def _widened(heard: _Heard, allowance: _Allowance) -> Witness:
    """Hear it again, wider, while that is needed and there is time. What was certain before stays so."""
    found = heard.witness
    with suppress(clock.OutOfTimeError):
        while not found.exact and found.finished and found.high - found.low > 5 * PRECISE:
            affordable = allowance.left(found.stderr) / heard.seconds
            if affordable < 2:
                break
            heard = _hear(heard.call, heard.room * (4 if affordable > 20 else int(affordable)))
            found = found if found.low > heard.witness.high + TIGHT else heard.witness
    return found


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None
