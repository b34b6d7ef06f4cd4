"""Planning with a hidden state, as users do it."""

import csv
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium import spaces
from scipy.special import logsumexp

import zdeep
from zdeep.api.agent import model_of
from zdeep.config.build import build_learner
from zdeep.grade.examiner import Examiner
from zdeep.infer.guide import Merging
from zdeep.infer.simulate import simulate
from zdeep.learn.parts import Targets
from zdeep.pomdp import point_based
from zdeep.pomdp.kernels import needed
from zdeep.record.folder import read_checkpoint


def tiger_on_a_grid(beta, mu, gamma, steps, points=4001):
    """log Z by the chance that the tiger is on the right, by iteration with linear interpolation."""
    p, log_z = np.linspace(0, 1, points), np.zeros(points)
    right = 0.85 * p + 0.15 * (1 - p)
    for _ in range(steps):
        heard = right * np.interp(0.85 * p / right, p, log_z) + (1 - right) * np.interp(
            0.15 * p / (1 - right), p, log_z
        )
        again = gamma * log_z[points // 2]
        log_z = mu + logsumexp(
            [-beta + gamma * heard, beta * (110 * p - 100) + again, beta * (10 - 110 * p) + again], 0
        )
    return p, log_z


class Tiger(zdeep.Env):
    """Opening a door ends the episode in state 2 or 3, whose final rewards are 10 and -100."""

    observation_space, n_actions = spaces.Discrete(4), 3

    def start(self, n, generator):
        return torch.arange(n)[:, None] % 2

    def step(self, state, action, generator):
        return torch.where(action[:, None] == 0, state, 2 + (action[:, None] - 1 == state)), -1.0 * (action == 0)

    def terminal(self, state):
        return state[:, 0] >= 2

    def final_reward(self, state):
        return torch.where(state[:, 0] == 2, 10.0, -100.0)

    def observation_probs(self, state, action):
        return torch.where(state % 2 == torch.arange(2), 0.85, 0.15)


@pytest.fixture(scope="module")
def run(fit, tiger, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiger")
    fit("pomdp", run_dir=folder, **{"env.file": shutil.copy(tiger, folder), "grade.episodes": 32})
    (folder / tiger.name).unlink()
    return folder


@pytest.mark.e2e
def test_tiger_agrees_with_a_grid_of_beliefs(run):
    agent = zdeep.load(run)
    assert (agent.summary["beta"], agent.summary["mu"]) == (18, -math.log(3))  # 200 / (10 + 1), for good
    p, log_z = tiger_on_a_grid(18, -math.log(3), 0.95, 320, 40_001)
    learned = [agent.belief_log_z(["left", "right"], [1 - x, x]) for x in p[::100]]
    assert learned == pytest.approx(log_z[::100], abs=0.02)
    assert agent.summary["oracle"]["log_z"] == pytest.approx(log_z[20_000], abs=2e-3)
    assert agent.summary["verdict"]["word"] == "close"
    assert agent.summary["return"] == pytest.approx(19.3714, abs=1e-3)
    assert agent.summary["pomdp"]["upper_bound"] == pytest.approx(19.3714, abs=1e-3)
    assert agent.belief_policy([0, 1], [0.99, 0.01]).argmax() == 2
    assert {"log_z.png", "returns.png"} <= {path.name for path in run.iterdir()}


def test_the_tracker_goes_by_the_files_names(run):
    tracker = zdeep.load(run).tracker()
    assert (tracker.belief, tracker.act()) == ({"left": 0.5, "right": 0.5}, "listen")
    tracker.update("listen", "growl-left")
    tracker.update(0, np.int64(0))
    assert tracker.belief["left"] == pytest.approx(0.85**2 / (0.85**2 + 0.15**2))
    assert tracker.act() == "open-right"
    for wrong, cause in ((("sing", 0), "no action; give listen"), ((0, 2), "no observation"), ((0,), "no observation")):
        with pytest.raises(zdeep.InputError, match=cause):
            tracker.update(*wrong)
    assert zdeep.load(run).tracker(["right"], [1.0]).act() == "open-left"


@pytest.mark.parametrize("recipe", ["vectors", "standard"])
@pytest.mark.e2e
def test_an_impossible_observation_is_refused_and_changes_nothing(fit, tiger, tmp_path, recipe):
    (path := tmp_path / "sure").write_text(tiger.read_text(encoding="utf-8") + "O: listen identity", encoding="utf-8")
    keys = {"env.file": path, "belief.support": 2, "learn.envs": 8, "grade.samples": 0}
    tracker = fit("pomdp", steps=1, recipe=recipe, gamma=0.5, **keys).tracker()
    tracker.update("listen", "growl-left")
    with pytest.raises(zdeep.InputError, match="'growl-right' is impossible after the action 'listen'"):
        tracker.update("listen", "growl-right")
    assert tracker.belief == {"left": 1.0}


@pytest.mark.e2e
def test_evaluate_simulates_the_hidden_state(command, run):
    printed = command("evaluate", f"run={run}", "out=out", "episodes=4000", "samples=0", "write_samples=3").out
    found = json.loads(Path("out/evaluation.json").read_bytes())
    assert found["greedy"]["return"] == pytest.approx(19.3714, abs=1.5)
    assert "for QMDP" in printed
    with Path("out/samples.csv").open(encoding="utf-8-sig") as file:
        row = next(csv.DictReader(file))
    assert row["start"] in ("left", "right")
    assert json.loads(row["actions"])[0] == "listen"
    assert set(json.loads(row["observations"])) == {"growl-left", "growl-right"}


def test_the_steadied_return_is_that_of_real_episodes_for_a_poor_agent_too(fit, tiger):
    agent = fit("pomdp", steps=3, gamma=0.7, beta=0.3, **{"env.file": tiger, "grade.episodes": 2000})
    paths = simulate(Merging(model_of(agent).head), 20_000, 0.3, torch.Generator().manual_seed(0), greedy=True)
    returns = np.array([path.total_reward for path in paths])
    error = math.hypot(returns.std() / math.sqrt(len(returns)), agent.summary["pomdp"]["stderr"])
    assert agent.summary["return"] == pytest.approx(returns.mean(), abs=4 * error + 1e-3)


def test_vectors_that_have_settled_on_a_poor_plan_are_not_called_close(fit, tiger):
    """The one vector is that of listening for ever."""
    agent = fit("pomdp", steps=32, **{"env.file": tiger, "grade.max_states": 0})
    head = model_of(agent).head
    head.table[:, 0] = (-18 - math.log(3)) / 0.05
    head.count.fill_(1)
    verdict = Examiner(head, model_of(agent).config.grade, 0).grade().verdict
    assert verdict.word != "close"
    assert verdict.low < 326.7124 < verdict.high + 1e-4


def test_a_horizon_and_a_prior(fit, tiger):
    agent = fit("pomdp", horizon=5, gamma=1.0, beta=0.5, prior="uniform", steps=96, **{"env.file": tiger})
    _, log_z = tiger_on_a_grid(0.5, -math.log(3), 1.0, 5)
    assert agent.summary["oracle"]["log_z"] == pytest.approx(log_z[2000], abs=1e-3)
    assert agent.summary["log_z"] == pytest.approx(log_z[2000], abs=0.01)
    last = logsumexp([-0.5, 0.5 * -45, 0.5 * -45]) - math.log(3)
    assert agent.belief_log_z([0, 1], [0.5, 0.5], time=4) == pytest.approx(last, abs=0.01)


@pytest.mark.parametrize(("keys", "error"), [({"steps": 96}, 0.01), ({"recipe": "standard", "steps": 600}, 0.1)])
@pytest.mark.e2e
def test_an_env_with_an_observation_model(fit, keys, error):
    """By the lead n of one kind of growl, the belief is 1 / (1 + (3 / 17)^n)."""
    p, log_z = 1 / (1 + (3 / 17) ** np.arange(-30, 31)), np.zeros(61)
    for _ in range(300):
        up = 0.85 * p + 0.15 * (1 - p)
        heard = up * np.append(log_z[1:], log_z[-1]) + (1 - up) * np.append(log_z[0], log_z[:-1])
        log_z = logsumexp([-0.1 + 0.9 * heard, 0.09 * (110 * p - 100), 0.09 * (10 - 110 * p)], 0) - math.log(3)
    agent = fit(Tiger(), gamma=0.9, beta=0.1, **keys, **{"belief.support": 2, "learn.envs": 32, "learn.replayed": 0})
    assert agent.summary["oracle"]["log_z"] == pytest.approx(log_z[30], abs=1e-5)
    assert agent.summary["log_z"] == pytest.approx(log_z[30], abs=error)
    path = agent.sample(1)[0]
    assert path.ended
    assert len(path.seen) == len(path.actions) == len(path.observations) - 1


def test_an_improper_observation_model_is_named():
    class Deaf(Tiger):
        def observation_probs(self, state, action):
            return torch.full((len(state), 2), 0.4)

    with pytest.raises(zdeep.InputError, match="observation_probs must be non-negative and sum to 1"):
        zdeep.check_env(Deaf())


def test_a_blind_agent_is_the_case_of_one_observation(fit, two_doors):
    keys = {"head": "belief", "belief.family": "mixture", "recipe": "vectors"}
    agent = fit(two_doors, beta=2.0, steps=32, **keys)
    assert agent.log_z(0) == pytest.approx(math.log(4 * math.e), abs=1e-3)
    tracker = agent.tracker()
    tracker.update(0)
    assert tracker.belief == {1: 0.5, 2: 0.5}


def test_vectors_stay_below_the_truth_with_masks_priors_and_final_rewards(fit):
    rng = np.random.default_rng(0)
    pairs = [(s, a) for s in range(5) for a in range(3) if (s, a) != (1, 2)]
    rows = [(s, a, rng.integers(7), p, rng.normal()) for s, a in pairs for p in rng.dirichlet([1, 1])]
    mdp = zdeep.TabularMDP.from_transitions(
        *zip(*rows, strict=True), {5: 2.0, 6: -0.7}, log_prior=rng.normal(size=(7, 3))
    )
    agent = fit(mdp, beta=3.0, horizon=4, steps=64, head="belief", recipe="vectors", **{"belief.family": "mixture"})
    beliefs = rng.dirichlet([0.3] * 5, 50).round(1)
    beliefs /= beliefs.sum(1, keepdims=True)
    exact = zdeep.exact.belief_log_z(mdp, np.pad(beliefs, ((0, 0), (0, 2))), 3.0, 0.0, 4)
    shortfall = exact - [agent.belief_log_z(range(5), belief) for belief in beliefs]
    assert shortfall.min() > -1e-4
    assert np.median(shortfall) < 0.05


def test_pruning_keeps_one_of_two_twins():
    score = np.array([[0, 5, 5, 1, 0], [0, 1, 1, 3, 0], [0, 0, 0, 0.9, 1]], dtype=np.float32)
    assert needed(score, np.ones(3), 5, 1).tolist() == [True, False, True, True, True]
    assert needed(score, np.ones(3), 3, 1).tolist() == [True, False, True, True, False]


@pytest.mark.e2e
def test_resuming_ends_bit_for_bit(fit, tiger, tmp_path, monkeypatch):
    monkeypatch.setattr(point_based, "ANYWHERE_UNTIL", 1.0)
    keys = {"env.file": tiger, "explore.final_epsilon": 0.3, "gamma": 0.8, "grade.max_states": 0}
    fit("pomdp", run_dir=tmp_path / "whole", steps=96, **keys)
    fit("pomdp", run_dir=tmp_path / "parts", steps=32, **keys)
    fit(resume=tmp_path / "parts", steps=96)
    assert torch.equal(*(read_checkpoint(tmp_path / name)["weights"]["table"] for name in ("whole", "parts")))


@pytest.mark.parametrize("loss", ["log", "z"])
@pytest.mark.e2e
def test_the_papers_delta_trains_a_network_to_the_variational_solution(fit, loss):
    keys = {"head": "belief", "beta": 2.0, "mu": -1.5, "gamma": 1.0, "steps": 400, "learn.loss": loss}
    agent = fit("frozenlake", recipe="delta", net="tiny", **keys)
    assert agent.summary["oracle"]["max_error"] < 0.02


def test_delta_has_its_gradient_through_both_sides(fit):
    """On s -> s' -> end, the residual of s pulls on log Z(s') as much as on log Z(s)."""
    chain = zdeep.TabularMDP.from_transitions([0, 1], 0, [1, 2], 1.0, -1.0, [2])
    model = model_of(fit(chain, recipe="delta", head="belief", steps=1))
    learner, state, beta = build_learner(model.config, model.head, model.problem), torch.tensor([[0]]), torch.ones(1)
    predicted = model.head(state, beta)
    loss = learner.regress.objective(predicted, learner.backup.renew(predicted, Targets(state, beta, None, None)))
    assert float(torch.autograd.grad(loss, model.head.trunk.last.bias)[0]) == pytest.approx(0, abs=1e-6)
    assert loss.item() > 0.1


@pytest.fixture
def from_text(fit, tmp_path):
    def fitted(text, **keys):
        (tmp_path / "problem").write_text(text, encoding="utf-8")
        return fit("pomdp", **{"env.file": tmp_path / "problem", "steps": 32, "grade.episodes": 16, **keys})

    return fitted


@pytest.mark.parametrize("max_states", [0, 100])
def test_the_agent_of_a_plain_mdp_sees_where_it_starts(from_text, tmp_path, max_states):
    text = "discount: 0.5 states: a b end actions: x y start: 0.25 0.75 0\n"
    text += "T: * : * : end 1\nR: x : a : * 10\nR: y : b : * 2"
    keys = {"grade.max_states": max_states, "grade.samples": 64}
    summary = from_text(text, beta=10.0, run_dir=tmp_path / "run", **keys).summary
    assert (summary["return"], summary["pomdp"]["upper_bound"]) == pytest.approx((4, 4), abs=1e-3)
    assert (summary["log_z"], summary["verdict"]["high"]) == pytest.approx([40 - math.log(2)] * 2, abs=1e-3)
    assert summary["verdict"]["word"] == "close"
    agent = zdeep.load(tmp_path / "run")
    assert agent.tracker(["b"], [1.0]).act() == "y"
    with pytest.raises(zdeep.InputError, match="sees where it starts"):
        agent.tracker()
    with pytest.raises(zdeep.InputError, match="together"):
        agent.tracker("b")


def test_a_constant_in_every_reward_does_not_widen_the_tolerance(from_text, tiger):
    rewards = "R: * : * : * : * 110\nR: 0 : * : * : * 99\nR: 1 : 0 : * : * 0\nR: 2 : 1 : * : * 0"
    verdict = from_text(tiger.read_text(encoding="utf-8") + rewards, steps=1).summary["verdict"]
    assert verdict["word"] == "off"
    assert verdict["tolerance"] == pytest.approx(0.02 * (326.7124 + 18 / 0.05), rel=1e-3)


def test_episodes_that_begin_at_the_end_are_pointed_out(from_text):
    text = "discount: 1 states: a end actions: x observations: o\nT: * : * : end 1\nO: * uniform\nR: * : a : * : * -10"
    with pytest.warns(zdeep.ZDeepWarning, match="50.00% of the episodes begin in a terminal state"):
        assert from_text(text).summary["return"] == pytest.approx(-10)


@pytest.mark.e2e
def test_episodes_longer_than_the_step_limit(from_text):
    text = "discount: 1 values: cost states: a end actions: wait try observations: o start: a\nO: * uniform\n"
    text += "T: * identity\nT: try : a 0.9995 0.0005\nR: wait : a : * : * 0.1\nR: try : a : * : * 1"
    with pytest.warns(zdeep.ZDeepWarning, match="greedy episodes were cut at"):
        agent = from_text(text, **{"grade.episodes": 8, "grade.samples": 0})
    assert agent.tracker().act() == "try"
    assert agent.summary["log_z"] < agent.summary["oracle"]["log_z"]


def test_the_return_counts_an_event_too_rare_to_be_sampled(from_text):
    text = "discount: 0.5 states: a bad end actions: x observations: 3 start: a\nO: * identity\n"
    text += "T: * : * : end 1\nT: x : a 0 0.001 0.999\nR: * : a : * : * 1\nR: * : bad : * : * -10000"
    assert from_text(text).summary["return"] == pytest.approx(1 - 0.5 * 10, abs=0.01)


class Ring(zdeep.Env):
    """The place, 0 to 3, is known from the start. A hidden bit is paid in each step."""

    observation_space, n_actions = spaces.MultiDiscrete([4, 2]), 2

    def start(self, n, generator):
        return torch.arange(n)[:, None] % 2 * torch.tensor([0, 1])

    def step(self, state, action, generator):
        return (state + torch.tensor([1, 0])) % 4, state[:, 1].float()

    def terminal(self, state):
        return torch.zeros(len(state), dtype=torch.bool)

    def legal(self, state):
        return state[:, :1] != torch.tensor([3, 2])

    def observation_probs(self, state, action):
        return torch.eye(2)[state[:, 1]]


def test_states_that_are_never_confused_need_no_action_in_common(fit):
    assert fit(Ring(), gamma=0.5, steps=64, **{"grade.episodes": 16}).summary["return"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("max_states", [0, 100])
def test_states_that_are_confused_do(fit, max_states):
    class Lost(Ring):
        def start(self, n, generator):
            return torch.arange(n)[:, None] % 2 * torch.tensor([1, 0])

    with pytest.raises(zdeep.InputError, match="no one action is legal"):
        fit(Lost(), gamma=0.5, steps=1, **{"grade.max_states": max_states})


def test_every_listed_observation_is_checked(fit):
    class Hole(Tiger):
        observation_space = spaces.Discrete(400)

        def step(self, state, action, generator):
            return torch.where(action[:, None] == state % 3, state + 1, 0).clamp(max=399), torch.zeros(len(state))

        def terminal(self, state):
            return state[:, 0] == 399

        def observation_probs(self, state, action):
            return torch.full((len(state), 2), 0.5) * (state != 250)

    with pytest.raises(zdeep.InputError, match=r"is not at state \[250\], action 0"):
        fit(Hole(), gamma=0.5, steps=1)
