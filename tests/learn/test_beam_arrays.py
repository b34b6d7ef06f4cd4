"""The beams' kernels in torch against the compiled ones. `tests/device` runs them on a device."""

import math
from dataclasses import fields

import numpy as np
import pytest
import torch
from small_problems import Chain, Drift, Line

from zdeep.api.agent import model_of
from zdeep.learn import beams
from zdeep.learn.beam_arrays import DEVICE, HOST

TRIALS = 200


def trials():
    """A generator, each row's group, and the number of groups, of which some are empty."""
    for seed in range(TRIALS):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(1, 9))
        yield rng, np.sort(rng.integers(n, size=rng.choice([1, 2, 7, 60, 400]))), n


def test_sums_by_group_agree():
    for rng, group, n in trials():
        logs = rng.normal(0, rng.choice([1, 1e3]), len(group))
        logs[rng.random(len(group)) < rng.choice([0, 0.5, 1])] = -math.inf
        group = rng.permutation(group)
        found = DEVICE.logsumexp_by(torch.tensor(logs), torch.tensor(group), n)
        np.testing.assert_allclose(found, HOST.logsumexp_by(logs, group, n), rtol=1e-12)


def test_the_same_rows_are_distinct():
    for rng, beam, _ in trials():
        keys = rng.choice(rng.integers(-(2**63), 2**63, rng.choice([1, 3, 100])), len(beam))
        found = DEVICE.distinct_in_beams(torch.tensor(keys), torch.tensor(beam))
        assert [one.tolist() for one in found] == [one.tolist() for one in HOST.distinct_in_beams(keys, beam)]


def test_the_same_rows_are_kept_with_the_same_chances():
    for rng, beam, n in trials():
        score = np.exp(-rng.exponential(rng.choice([0, 1, 30]), len(beam))) * (rng.random(len(beam)) < 0.8)
        room, uniform = rng.integers(1, 12, n).astype(float), rng.random(n)
        on_host = (score, HOST.grouped(beam, n))
        in_torch = (torch.tensor(score), DEVICE.grouped(torch.tensor(beam), n))
        for share in (0.0, 0.05, 0.9, 1.0):
            found = DEVICE.chances(*in_torch, torch.tensor(share * room))
            np.testing.assert_allclose(found, HOST.chances(*on_host, share * room), rtol=1e-10)
        kept = DEVICE.keep_at_random(*in_torch, torch.tensor(room), uniform)
        np.testing.assert_allclose(kept, HOST.keep_at_random(*on_host, room, uniform), rtol=1e-10)


@pytest.mark.parametrize(
    ("env", "keys", "most_entries"),
    [
        (Chain(12), {}, 2**24),
        (Chain(6, 20), {"prior": "uniform"}, 2**11),  # not all actions are tried, and the beams are narrowed
        (Line(12, 5, random_goal=True), {"mu": -0.8}, 2**24),  # loops
        (Drift(), {}, 2**24),  # a final reward
    ],
)
def test_both_backends_give_one_graph(fit, monkeypatch, env, keys, most_entries):
    brief = {"recipe": "general", "net": "tiny", "steps": 1, "learn.envs": 8, "learn.sweeps": 0}
    head = model_of(fit(env, **brief | keys | {"grade.samples": 0, "grade.max_states": 0})).head
    monkeypatch.setattr(beams, "MOST_ENTRIES", most_entries)
    starts, graphs = head.problem.start(5, torch.Generator().manual_seed(0)), []
    with torch.no_grad():
        head.trunk.last.weight.normal_(0, 0.1, generator=torch.Generator().manual_seed(0))
        for backend in (HOST, DEVICE):
            monkeypatch.setattr(beams, "backend_for", lambda _, backend=backend: backend)
            graphs.append(beams.BeamRun(head, starts, 4, 0.05, torch.Generator().manual_seed(0)).graph())
    wanted, found = map(columns, graphs)
    for name in wanted:
        assert found[name].dtype == wanted[name].dtype, name
        np.testing.assert_allclose(found[name], wanted[name], rtol=1e-5, atol=1e-6, err_msg=name)


def columns(graph):
    named = [(part, field.name) for part in (graph.held, graph.tried) for field in fields(part)]
    named += [(graph, field.name) for field in fields(graph)[2:]]
    return {f"{type(part).__name__}.{name}": np.asarray(getattr(part, name)) for part, name in named}
