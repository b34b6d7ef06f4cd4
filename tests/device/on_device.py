"""Tests that need the simulated device. It cannot be uninstalled, so `test_device.py` runs them in a new process."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import second_device
import torch
from gymnasium import spaces
from torch import nn

import zdeep
from zdeep.config.recipes import RECIPES
from zdeep.config.schema import TrainConfig
from zdeep.learn import beam_arrays, beams, walks
from zdeep.learn.loop import Learner
from zdeep.protocol.devices import OnDevice, arrays

second_device.install()

KEPT = Path(os.environ["KEPT_RUNS"])  # which are then opened where there is no such device
TIGER = str(Path(__file__).parents[2] / "examples" / "tiger.POMDP")
BRIEF = {"net": "tiny", "steps": 6, "learn.updates": 2, "learn.envs": 16, "learn.unroll": 4, "learn.batch": 32}
BRIEF |= {"learn.replayed": 64, "grade.samples": 0, "grade.episodes": 0, "grade.max_states": 0}
BRIEF |= {"net.precision": "float32"}  # "auto" depends on the processor
MAZE, LATTICE = {"env.size": 5}, {"env.dims": 2, "env.size": 3}
LENGTH = 4  # of a word


class Words(zdeep.Env):
    """Writes a word from nine letters. The last entry counts those that are written."""

    observation_space, n_actions = spaces.MultiDiscrete([10] * LENGTH + [LENGTH + 1]), 9
    acyclic, max_steps = True, LENGTH

    def __init__(self, device):
        self.worth = torch.linspace(-6, 6, 10).to(device)

    def start(self, n, generator):
        return self.worth.new_zeros(n, LENGTH + 1, dtype=torch.long)

    def step(self, state, action, generator):
        place = state[:, -1:].clamp(max=LENGTH - 1)
        written = state[:, :-1].scatter(1, place, action[:, None] + 1)
        return torch.cat([written, place + 1], 1), self.worth[action] * self.worth[state[:, 0]]

    def terminal(self, state):
        return state[:, -1] == LENGTH

    def legal(self, state):
        return self.worth[1:] != self.worth[state[:, :1]]

    def final_reward(self, state):
        return self.worth[state[:, :-1]].sum(1)


class Code(zdeep.Env):
    """Step each of six wheels on until they equal the last six entries, which random play has no time for."""

    observation_space, n_actions, max_steps = spaces.MultiDiscrete([9] * 12), 6, 8

    def __init__(self, device):
        self.turns = torch.eye(6, 12, dtype=torch.long).to(device)

    def start(self, n, generator):
        return self.turns.new_tensor([0] * 6 + [2, 3, 4, 2, 3, 4]).repeat(n, 1)

    def step(self, state, action, generator):
        return (state + self.turns[action]) % 9, -self.turns[action].sum(1).float()

    def terminal(self, state):
        return (state[:, :6] == state[:, 6:]).all(1)


class Colours(Words):
    """Its three letters are labels: all that counts is how often neighbours are equal."""

    observation_space, n_actions, max_steps = spaces.MultiDiscrete([4] * 6), 3, 6
    legal = zdeep.Env.legal

    def start(self, n, generator):
        return self.worth.new_zeros(n, 6, dtype=torch.long)

    def step(self, state, action, generator):
        place = (state > 0).sum(1, keepdim=True).clamp(max=5)
        return state.scatter(1, place, action[:, None] + 1), self.worth.new_zeros(len(state))

    def terminal(self, state):
        return state[:, -1] > 0

    def final_reward(self, state):
        return (state[:, 1:] == state[:, :-1]).sum(1).float()


class Planes(Colours):
    """Twelve letters, each one-hot in floats or left out, and then a step counter."""

    observation_space, n_actions, max_steps = spaces.Box(0, np.array([1] * 24 + [12]), dtype=np.int64), 3, 12

    def start(self, n, generator):
        return self.worth.new_zeros(n, 25)

    def step(self, state, action, generator):
        done = state[:, -1:].long().clamp(max=11)
        letters = state[:, :-1].scatter(1, 2 * done + action[:, None] % 2, (action[:, None] < 2).float())
        return torch.cat([letters, done + 1], 1), self.worth[action]

    def terminal(self, state):
        return state[:, -1] == 12

    def final_reward(self, state):
        return state[:, :-1:2].sum(1)


class Stock(zdeep.Env):
    """A time and a number, for so many steps that the targets follow a quadratic. A low number is a dead end."""

    observation_space, n_actions, acyclic, max_steps = spaces.Box(-260, 260, (2,)), 2, True, 260

    def __init__(self, device):
        self.moves = torch.tensor([[1.0, -1.0], [1.0, 1.0]], device=device)

    def start(self, n, generator):
        return self.moves.new_zeros(n, 2)

    def step(self, state, action, generator):
        return state + self.moves[action], -0.01 * state[:, 1].abs()

    def legal(self, state):
        return (state[:, 1:] > -5).expand(-1, 2)

    def terminal(self, state):
        return state[:, 0] == 260


class Leaps(zdeep.Env):
    """Marks a cell 1 to 3 beyond the last, and must pass 30 in 11 leaps. It has a front, and its beams all die."""

    observation_space, n_actions, acyclic = spaces.MultiDiscrete([2] * 30), 3, True

    def __init__(self, device):
        self.cells = torch.arange(1, 31).to(device)

    def start(self, n, generator):
        return self.cells.new_zeros(n, 30)

    def legal(self, state):
        return (state.sum(1, keepdim=True) < 11).repeat(1, 3)

    def step(self, state, action, generator):
        cell = ((state * self.cells).amax(1) + action).clamp(max=29)
        return state.scatter(1, cell[:, None], 1), -3.0 * action

    def terminal(self, state):
        return state[:, -1] == 1


class Drift(zdeep.Env):
    """Draws its random numbers on its device."""

    observation_space, n_actions, deterministic, max_steps = spaces.Box(-9, 9, (1,)), 2, False, 8

    def __init__(self, device):
        self.push = torch.tensor([[-0.5], [0.5]], device=device)

    def start(self, n, generator):
        return torch.rand(n, 1, generator=generator, device=self.push.device)

    def step(self, state, action, generator):
        noise = torch.empty_like(state).normal_(generator=generator)
        return (state + self.push[action] + noise).clamp(-9, 9), -state[:, 0].abs()

    def terminal(self, state):
        return state[:, 0] > 2


class Encoder(nn.Module):
    def __init__(self, dropout=0.0):
        super().__init__()
        self.scales = [torch.linspace(0.1, 1, 8).view(2, 4)]
        self.layers = nn.Sequential(nn.Linear(4, 8), nn.Dropout(dropout))
        nn.init.eye_(self.layers[0].weight)
        nn.init.zeros_(self.layers[0].bias)

    def forward(self, state):
        return self.layers(state.float() @ self.scales[0])


# The recipe or baseline; the environment and its keys; and the most copies to the host in a round, if it stays there.
RUNS = [
    ("standard", "maze", MAZE | {"env.starts": "fixed", "horizon": 9, "prior": "uniform"}, 4),
    ("standard", "maze", MAZE | {"env.slip": 0.1, "head": "state", "backup": "averaged"}, 4),
    ("standard", "tree", {"beta_range": [0, 2]}, 4),
    ("standard", "hanoi", {"env.discs": 2}, 4),
    ("standard", "ising", {"env.size": 2}, 4),
    ("standard", "hypergrid", {"env.size": 3}, 4),
    ("standard", Words, {}, 4),
    ("map", "maze", MAZE | {"learn.sweeps": 2}, 4),
    ("delta", "maze", MAZE | {"head": "belief"}, 4),
    ("walks", "puzzle", {"env.size": 2, "env.scramble": 4, "steps": 4}, 4),
    ("walks", "cube", {"env.size": 2, "steps": 4}, 4),
    ("chance", "lost_sales", {"env.lead": 2, "gamma": 0.8}, 4),
    ("chance", "fleet", {"env.machines": 2, "env.jobs": 2, "backup": "averaged"}, 4),
    ("chance", Drift, {"gamma": 0.8}, 4),
    ("general", Words, {"learn.sweeps": 0}, 4),
    ("general", Words, {}, 4),
    ("general", Colours, {"learn.sweeps": 0}, 4),
    ("general", Planes, {"learn.sweeps": 0}, 4),
    ("general", Stock, {"learn.sweeps": 0, "steps": 4}, 6),
    ("general", Leaps, {"learn.sweeps": 0, "steps": 4}, None),
    ("general", Code, {"learn.sweeps": 0, "steps": 8}, None),
    ("general", "lattice", LATTICE, 4),
    ("general", "lattice", {"env.dims": 4, "env.size": 17, "learn.sweeps": 0, "steps": 4}, 4),  # it has items
    ("general", "hanoi", {"env.discs": 1, "learn.sweeps": 0, "horizon": 3, "prior": "uniform"}, 4),
    ("control", "cartpole", {}, None),
    ("vectors", "pomdp", {"env.file": TIGER}, 0),
    ("standard", "pomdp", {"env.file": TIGER, "horizon": 2}, None),
    ("dqn", "lattice", LATTICE, 4),
    ("soft_q", "lattice", LATTICE, 4),
    ("trajectory_balance", "lattice", LATTICE, 4),
    ("tabular_z", Words, {}, None),
]


@pytest.fixture(autouse=True)
def short_walks_and_no_monitor(monkeypatch):
    for method in ("after_round", "finish"):
        monkeypatch.setattr(f"zdeep.record.monitor.Monitor.{method}", lambda *_: None)
    monkeypatch.setattr(walks, "BURN_IN", 2)
    monkeypatch.setattr(walks, "FIRST_LENGTH", 4)
    monkeypatch.setattr("zdeep.learn.backplay.FEWEST_ROUNDS", 0)


@pytest.fixture(autouse=True)
def beams_in_torch_on_the_cpu_too(monkeypatch):
    """NumPy rounds otherwise than torch, so only thus can weights be equal bit for bit."""
    monkeypatch.setattr(beams, "backend_for", lambda _: beam_arrays.DEVICE)


def weights(agent):
    return {name: tensor.cpu().tolist() for name, tensor in agent._head.state_dict().items()}


def devices(agent):
    return {parameter.device.type for parameter in agent._head.parameters()}


@pytest.mark.parametrize(("method", "env", "keys", "most_copies"), RUNS)
def test_the_device_gives_the_results_of_the_cpu(fit, monkeypatch, method, env, keys, most_copies):
    keys = BRIEF | keys | {"recipe" if method in RECIPES else "algorithm": method}
    on_cpu = fit(env if isinstance(env, str) else env("cpu"), device="cpu", **keys)
    monkeypatch.setattr(Learner, "round", rounds := second_device.counted(Learner.round))
    agent = fit(env if isinstance(env, str) else env("sim"), device="sim", **keys)
    assert devices(agent) == {"sim"} or method in ("vectors", "tabular_z")  # which have no network
    assert weights(agent) == weights(on_cpu)
    assert agent.summary["log_z"] == on_cpu.summary["log_z"]
    if most_copies is not None:
        assert max(counts["to_host"] for counts in rounds.calls[1:]) <= most_copies


@pytest.mark.parametrize(("env", "keys"), [(Words, {}), ("lattice", LATTICE)])
def test_beams_on_the_device_train_as_those_in_numpy_do_but_for_rounding(fit, monkeypatch, env, keys):
    monkeypatch.setattr(beams, "backend_for", beam_arrays.backend_for)
    keys = BRIEF | keys | {"recipe": "general", "learn.sweeps": 0}
    on_cpu, agent = (fit(env if isinstance(env, str) else env(name), device=name, **keys) for name in ("cpu", "sim"))
    obs = on_cpu.sample(1, seed=0)[0].observations[:-1]
    assert agent.summary["env_steps"] == on_cpu.summary["env_steps"]
    assert agent.log_z(obs) == pytest.approx(on_cpu.log_z(obs), abs=1e-4)
    assert agent.policy(obs) == pytest.approx(on_cpu.policy(obs), abs=1e-5)


@pytest.mark.parametrize(
    ("env", "keys"),
    [
        ("puzzle", {"env.size": 2, "env.scramble": 4}),
        (Drift("sim"), {"gamma": 0.8}),
        (Words("sim"), {"learn.sweeps": 0}),
    ],
)
def test_walks_chains_and_beams_resume_on_the_device(fit, tmp_path, env, keys):
    keys = BRIEF | keys | {"device": "sim", "steps": 4}
    fit(env, run_dir=tmp_path, callback=lambda *_: True, **keys)
    resumed = fit(None if isinstance(env, str) else env, resume=tmp_path)
    assert weights(resumed) == weights(fit(env, **keys))


def test_every_recipe_and_baseline_is_tried():
    algorithms = TrainConfig.model_fields["algorithm"].annotation.__args__
    assert {run[0] for run in RUNS} == {*RECIPES, *algorithms} - {"zdeep"}


def test_the_simulated_device_is_strict():
    here = torch.ones(2, device="sim")
    for mistake in (lambda: here + torch.ones(2), here.numpy, lambda: here.normal_(generator=torch.Generator())):
        with pytest.raises((RuntimeError, TypeError), match="sim"):
            mistake()


def test_tensors_of_any_shape_and_type_come_back_in_one_copy():
    tensors = [torch.tensor([True]), torch.ones(()).double(), torch.zeros(0), torch.arange(6).view(2, 3).T[1:]]
    found = (fetch := second_device.counted(arrays))(*(tensor.to("sim") for tensor in tensors))
    assert [(one.dtype, one.tolist()) for one in found] == [(one.numpy().dtype, one.tolist()) for one in tensors]
    assert fetch.calls[0]["to_host"] == 1


def test_draws_of_every_kind_are_those_of_the_cpu():
    def draws():
        generator, rate, out = torch.Generator().manual_seed(0), torch.linspace(0.1, 0.9, 9), torch.zeros(9)
        torch.rand(9, generator=generator, out=out)
        normal = torch.normal(0.0, 1.0, (9,), generator=generator)
        return [out, normal, torch.poisson(rate, generator), rate.multinomial(4, generator=generator)]

    with OnDevice(torch.device("sim", 0)):
        found = draws()
    assert [(one.device.type, one.tolist()) for one in found] == [("sim", one.tolist()) for one in draws()]


def test_an_env_on_the_device_is_graded_asked_and_saved(fit):
    keys = BRIEF | {"learn.sweeps": 0, "grade.samples": 16, "grade.episodes": 2, "steps": 2}
    agent, on_cpu = fit(Words("sim"), run_dir=KEPT / "words", **keys), fit(Words("cpu"), **keys)
    assert devices(agent) == {"sim"}
    assert agent.summary["verdict"]["word"] == on_cpu.summary["verdict"]["word"]  # its beams widen by the clock
    assert agent.estimate(16, seed=0).log_z == on_cpu.estimate(16, seed=0).log_z
    path = on_cpu.sample(1)[0]
    obs, actions = torch.tensor(path.observations, device="sim"), torch.tensor(path.actions, device="sim")
    assert np.array_equal(agent.policy(obs), on_cpu.policy(path.observations))
    assert np.array_equal(on_cpu.log_prob(obs, actions), agent.log_prob(path.observations, path.actions))
    assert agent.search(obs[0], 4) == on_cpu.search(obs[0], 4)
    assert devices(zdeep.load(KEPT / "words", env=Words("sim"))) == {"cpu"}
    assert zdeep.envs.GymView(Words("sim")).reset()[1]["action_mask"].all()
    agent.export(KEPT / "words.pt2")
    torch.save((obs.cpu(), torch.from_numpy(agent.log_z(obs))), KEPT / "words.pt")


def test_a_result_on_another_device_is_named():
    class Astray(Words):
        def terminal(self, state):
            return super().terminal(state).cpu()

    with pytest.raises(zdeep.InputError, match="terminal gave a tensor on cpu, but the states are on sim"):
        zdeep.check_env(Astray("sim"))


def test_a_subclass_of_a_built_in_problem_stays_on_the_host(fit):
    class InNumPy(zdeep.envs.Hanoi):
        def terminal(self, state):
            return torch.from_numpy((state.numpy() == 2).all(1))

    assert devices(fit(InNumPy(1), device="sim", **BRIEF)) == {"sim"}


def test_a_run_moves_between_devices(fit, command):
    keys, folder = BRIEF | MAZE | {"env.starts": "fixed", "steps": 8}, KEPT / "maze"
    fit("maze", device="cpu", run_dir=folder, callback=lambda step, *_: step == 2, **keys)
    agent = fit(resume=folder, device=torch.device("sim"), callback=lambda step, *_: step == 6)
    assert weights(agent) == weights(fit("maze", device="cpu", callback=lambda step, *_: step == 6, **keys))
    assert devices(zdeep.load(folder, device="sim")) == {"sim"}
    Path("starts.txt").write_text("1 1\n")
    before = second_device.counts.total()
    assert command("evaluate", f"run={folder}", "device=sim", "starts=starts.txt", "out=out").code == 0
    assert second_device.counts.total() > before
    assert json.loads(Path("out/evaluation.json").read_text())["search"]["solved"] == 1


def test_a_search_keeps_its_states_on_the_device(fit, tmp_path, monkeypatch):
    on_cpu = fit("cube", run_dir=tmp_path, **BRIEF | {"env.size": 2, "steps": 2})
    agent, start = zdeep.load(tmp_path, device="sim"), on_cpu.env.after("R U")
    stepped, step = [], zdeep.envs.Cube.step
    monkeypatch.setattr(zdeep.envs.Cube, "step", lambda *given: stepped.append(given[1].device.type) or step(*given))
    plan = (search := second_device.counted(agent.search))(start, 64)
    assert set(stepped) == {"sim"}
    assert search.calls[0]["to_host"] <= 3 * len(stepped) + 1
    assert plan == on_cpu.search(start, 64) is not None


def test_assess_gives_the_function_its_states_on_the_device():
    slope = torch.ones(1, device="sim")
    found = zdeep.assess("tree", lambda state: state.float() @ slope, device="sim", grade={"samples": 0})
    assert found == zdeep.assess("tree", lambda state: state[:, 0], grade={"samples": 0})


def test_an_encoder_with_plain_tensors_works_and_its_dropout_resumes(fit, tmp_path):
    keys = BRIEF | MAZE | {"device": "sim"}
    whole = fit("maze", encoder=Encoder(0.5), **keys)
    fit("maze", encoder=(used := Encoder(0.5)), run_dir=tmp_path, callback=lambda step, *_: step == 2, **keys)
    stream = torch.sim.get_rng_state("sim")
    assert weights(fit(resume=tmp_path, encoder=used)) == weights(whole)
    assert weights(whole) != weights(fit("maze", encoder=Encoder(), **keys))
    assert torch.equal(torch.sim.get_rng_state("sim"), stream)


def test_an_encoder_whose_tensors_cannot_be_found_is_told_to_register_them(fit):
    scale = torch.ones(2)

    class Closed(nn.Module):
        def forward(self, state):
            return state * scale

    with pytest.raises(zdeep.InputError, match="register_buffer"):
        fit("maze", encoder=Closed(), device="sim", **BRIEF | MAZE)
