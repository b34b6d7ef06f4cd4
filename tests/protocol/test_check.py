import math
import warnings

import pytest
import torch
from gymnasium import spaces

import zdeep
from zdeep.protocol.problem import Problem, members


class Line(zdeep.Env):
    observation_space, n_actions = spaces.Discrete(5), 2

    def start(self, n, generator):
        return torch.zeros(n, 1, dtype=torch.long)

    def step(self, state, action, generator):
        return (state + action[:, None]).clamp(max=4), -torch.ones(len(state))

    def terminal(self, state):
        return state[:, 0] == 4


def coin(state, generator=None):
    return torch.randint(2, state.shape, generator=generator)


def staying(prob):
    def outcomes(self, state):
        landed = state[:, None, None].expand(-1, 2, 1, 1)
        return zdeep.Outcomes(landed, torch.full((len(state), 2, 1), prob), -torch.ones(len(state), 2, 1))

    return outcomes


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"n_actions": None}, "n_actions"),
        ({"__init__": lambda self: setattr(self, "start", (0, 0))}, "defines 'start'"),
        ({"terminal": zdeep.Env.terminal}, "does not define terminal"),
        ({"start": lambda self, n, g: torch.zeros(n, 1)}, "dtype"),
        ({"start": lambda self, n, g: torch.zeros(n, dtype=torch.long)}, r"has shape \[61\]"),
        ({"start": lambda self, n, g: torch.full((n, 1), 4)}, "terminal"),
        ({"step": lambda self, s, a, g: s}, r"return \(next_state, reward\)"),
        ({"step": lambda self, s, a, g: (s + 7, a * 0.0)}, "outside observation_space"),
        ({"step": lambda self, s, a, g: (s.add_(1), a * 0.0)}, "in place"),
        ({"step": lambda self, s, a, g: (s, a / 0.0)}, "reward holds NaN"),
        ({"step": lambda self, s, a, g: (coin(s), a * 0.0)}, "from the generator"),
        ({"step": lambda self, s, a, g: (coin(s, g), a * 0.0)}, "deterministic = False"),
        ({"step": lambda self, s, a, g: 1 / 0}, "step raised ZeroDivisionError"),
        ({"legal": lambda self, s: torch.ones(len(s), 2)}, "legal has dtype"),
        ({"outcomes": staying(0.5)}, "sum to 1"),
        ({"outcomes": staying(1.0)}, "outcomes does not list"),
    ],
)
def test_the_fault_is_named(changes, cause):
    zdeep.check_env(Line())
    with pytest.raises(zdeep.InputError, match=cause):
        zdeep.check_env(type("Broken", (Line,), changes)())


@pytest.mark.e2e
def test_no_name_but_envs_own_is_taken(fit):
    taken = dict.fromkeys([*(members(Problem) - members(zdeep.Env)), "inner", "_features", "_live_states"], "mine")
    env = type("Crowded", (Line,), taken)()
    agent = fit(env, mu=-1, steps=300)
    assert agent.env is env
    assert agent.log_z(3) == pytest.approx(-2 - math.log1p(-math.exp(-2)), abs=0.01)


def test_a_subclass_of_a_built_in_problem_is_told_of_a_clash():
    with pytest.raises(zdeep.InputError, match="defines 'parallel'"):
        zdeep.check_env(type("Mine", (zdeep.envs.Maze,), {"parallel": True})())


class Days(zdeep.Env):
    """Sell or keep on each of 100 days. A state is (day, items sold)."""

    observation_space, n_actions, acyclic = spaces.MultiDiscrete([101, 101]), 2, True

    def start(self, n, generator):
        return torch.zeros(n, 2, dtype=torch.long)

    def step(self, state, sell, generator):
        return (state + torch.stack([torch.ones_like(sell), sell], 1)).clamp(max=100), self.pay(state, sell)

    def pay(self, state, sell):
        return sell.float()

    def terminal(self, state):
        return state[:, 0] == 100


def counting(self, state, sell):
    self.calls = getattr(self, "calls", 0) + 1
    return sell * float(self.calls > 60)


def waiting(self, state, sell, generator):
    landed, reward = Days.step(self, state, sell, generator)
    return torch.where((state[:, :1] == 90) & (sell[:, None] == 0), state, landed), reward


def tossed(win, shared=False):
    def step(self, state, sell, generator):
        won = torch.rand(1 if shared else len(state), generator=generator).expand(len(state)) < win
        return Days.step(self, state, won.long(), generator)

    def outcomes(self, state):
        landed, reward = Days.step(self, state.repeat_interleave(6, 0), torch.tensor([0, 1, 1] * 2 * len(state)), None)
        prob = torch.tensor([0.2, 0.4, 0.4]).expand(len(state), 2, 3)
        return zdeep.Outcomes(landed.view(-1, 2, 3, 2), prob, reward.view(-1, 2, 3))

    return {"step": step, "outcomes": outcomes, "deterministic": False}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"pay": lambda self, s, a: a * (s[0, 0] > 80)}, "step gave .* at state .* that row alone"),
        ({"pay": counting}, "step gave .* not on self"),
        ({"pay": lambda self, s, a: a[:, None].squeeze()}, r"has shape \[\].* batch of one"),
        ({"final_reward": lambda self, s: s[:, 1] - s[:, 1].float().mean()}, "final_reward gave .* another batch"),
        ({"final_reward": lambda self, s: torch.dropout(s[:, 1] + 1.0, 0.5, True)}, "final_reward .* eval mode"),
        ({"final_reward": lambda self, s: torch.nn.BatchNorm1d(2)(s.float())[:, 0]}, "final_reward .* batch of one"),
        ({"final_reward": lambda self, s: (100.0 - s[:, 0]).log()}, "final_reward holds NaN"),
        ({"terminal": lambda self, s: (s[:, 0].max() == 100).expand(len(s))}, "terminal gave"),
        ({"observation_space": spaces.MultiDiscrete([101, 100])}, r"\[100, 100\], is outside observation_space"),
        ({"step": waiting}, r"acyclic = True, but step returns to the state \[90, "),
        (tossed(0.7), "outcomes and step disagree"),
        (tossed(0.8, shared=True), "outcomes and step disagree"),
    ],
)
def test_a_broken_assumption_is_found_late_in_an_episode(changes, cause):
    with pytest.raises(zdeep.InputError, match=cause):
        zdeep.check_env(type("Broken", (Days,), changes)())


def test_a_right_model_passes_even_if_it_lists_an_outcome_twice():
    zdeep.check_env(type("Right", (Days,), tossed(0.8))())


class Hops(zdeep.Env):
    """Hop one or two places to place 4. A long hop pays 1, so Z is 1 + 3e + e^2."""

    observation_space, n_actions, acyclic = spaces.Discrete(5), 2, True
    start, terminal = Line.start, Line.terminal

    def legal(self, state):
        return state + torch.tensor([1, 2]) <= 4

    def step(self, state, action, generator):
        return state + 1 + action[:, None], self.pay(state, action)

    def pay(self, state, action):
        return action.float()


ONE = torch.ones((), requires_grad=True)
HARMLESS = {
    "bool": {"pay": lambda self, s, a: a == 1, "final_reward": lambda self, s: s[:, 0] < 0},
    "integer": {"pay": lambda self, s, a: a},
    "gradient": {"pay": lambda self, s, a: a * ONE, "final_reward": lambda self, s: 0 * ONE * s[:, 0]},
    "junk": {
        "pay": lambda self, s, a: torch.where(s[:, 0] + a < 4, a, math.nan),
        "final_reward": lambda self, s: torch.where(s[:, 0] == 4, 0, math.nan),
        "log_prior": lambda self, s: self.legal(s).float().log(),
    },
}


@pytest.mark.parametrize("head", ["state", "state_action"])
@pytest.mark.parametrize("kind", HARMLESS)
@pytest.mark.e2e
def test_what_is_harmless_is_taken(fit, kind, head):
    agent, truth = (
        fit(type("Odd", (Hops,), HARMLESS[kind])(), steps=32, head=head),
        math.log(1 + 3 * math.e + math.e**2),
    )
    assert (agent.summary["oracle"]["log_z"], agent.estimate(64).log_z) == pytest.approx((truth, truth))
    assert agent.log_z(0) == pytest.approx(truth, abs=0.5)
    assert ONE.grad is None


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_callers_mode_does_not_matter(fit, tmp_path, mode):
    plain = fit(Hops(), steps=4, beta_range=[0.5, 2])
    with mode():
        fit(Hops(), steps=4, beta_range=[0.5, 2]).save(tmp_path / "run")
        assert zdeep.load(tmp_path / "run", env=Hops()).value(0) == plain.value(0)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"pay": lambda self, s, a: 2.0 * a}, "the reward is"),
        ({"final_reward": lambda self, s: torch.ones(len(s))}, r"final_reward is 1 at state \[4\], and was 0"),
        ({"start": lambda self, n, g: torch.ones(n, 1, dtype=torch.long)}, "start is"),
    ],
)
def test_a_run_that_is_loaded_with_another_problem_loses_its_verdict(fit, tmp_path, changes, cause):
    fit(Hops(), steps=1).save(tmp_path / "run")
    with warnings.catch_warnings(action="error", category=zdeep.ZDeepWarning):
        zdeep.load(tmp_path / "run", env=Hops())
    with pytest.warns(zdeep.ZDeepWarning, match=cause):
        verdict = zdeep.load(tmp_path / "run", env=type("Other", (Hops,), changes)()).summary["verdict"]
    assert (verdict["word"], verdict["low"]) == ("unchecked", None)


def test_a_start_from_which_nothing_ends_is_named(fit):
    class Stuck(Line):
        def start(self, n, generator):
            return torch.randint(2, (n, 1), generator=generator)

        def step(self, state, action, generator):
            return (state + action[:, None] * (state > 0)).clamp(max=4), -torch.ones(len(state))

    with pytest.raises(zdeep.InputError, match=r"from the start \[0\]"):
        fit(Stuck(), steps=1)
