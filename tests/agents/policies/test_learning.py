import numpy as np
import pytest
from support import CASES, assert_score, network, reference, scenario

import nomaemu

STARTS = ["random", 1.0, 1e-6]
LEARNERS = ["concurrent-br", "sequential-br"]


def optimum(name):
    return CASES[name]["optimal_geometric_mean_rate"]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("algorithm", "target"), [("concurrent-br", 0.995), ("sequential-br", 0.99)]
)
def test_the_defaults_reach_the_reference_optimum(name, algorithm, target):
    result = nomaemu.run(reference(name, access={"algorithm": algorithm}))
    assert result.converged
    assert_score(result, optimum(name), target)


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("name", ["uniform-16", "hotspots-64", "grid-144-m4-sic1"])
def test_concurrent_needs_only_600_slots_a_device(name, start):
    cap = 600 * len(CASES[name]["p"])
    result = nomaemu.run(reference(name, access={"initial_p": start, "max_slots": cap}))
    assert result.summary["learning_slots"] <= cap
    assert_score(result, optimum(name), 0.99)


@pytest.mark.parametrize("start", STARTS)
def test_the_papers_probe(start):
    access = {"algorithm": "sequential-br", "probe": "silence", "initial_p": start}
    assert_score(nomaemu.run(reference("uniform-16", access=access)), optimum("uniform-16"), 0.99)


def test_the_papers_probe_warns_of_its_noise():
    access = {"algorithm": "sequential-br", "probe": "silence", "max_slots": 10}
    with pytest.warns(UserWarning, match="too noisy"):
        nomaemu.run(scenario("mesh-m1", access=access, run__evaluation_slots=1))


def test_the_papers_rules_pick_with_replacement_and_stop_on_one_small_step():
    access = {
        "algorithm": "sequential-br",
        "preset": "paper",
        "probe": "contrast",
        "tolerance": 1e-3,
    }
    result = nomaemu.run(scenario(access=access | {"window_slots": 5000}), out="run")
    rates = result.history["geometric_mean_rate"][:-1]
    assert result.converged
    assert abs(np.log(rates[-1] / rates[-2])) <= 1e-3
    turns = [r.receiver for r in nomaemu.read_trace("run") if r.type == "Aggregate"][:16]
    assert len(set(turns)) < len(turns)


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("algorithm", LEARNERS)
@pytest.mark.parametrize("count", [1, 2, 3, 10])
def test_pure_collisions_lead_to_one_over_n(count, algorithm, start):
    radio = {"threshold_db": 100, "noise_dbm": -300, "sic_depth": 1}
    access = {"algorithm": algorithm, "initial_p": start}
    tables = {"radio": radio, "access": access, "run": {"evaluation_slots": 1}}
    result = nomaemu.run(network([(10, 0)] * count, **tables))
    p, best = result.p, 1 / count
    throughput = [p[i] * np.prod(np.delete(1 - p, i)) for i in range(count)]
    assert result.converged
    assert np.exp(np.log(throughput).mean()) >= 0.99 * best * (1 - best) ** (count - 1)


@pytest.mark.parametrize("algorithm", LEARNERS)
def test_devices_that_harm_nobody_always_transmit(algorithm):
    sites = [(0, 0), (1e6, 0)]
    apart = network(sites, sites, radio={"path_loss_exponent": 4}, access={"algorithm": algorithm})
    assert nomaemu.run(apart).p.tolist() == [1, 1]


def test_900_devices_escape_a_full_jam():
    result = nomaemu.run(scenario("large-900", access__initial_p=1))
    shared = nomaemu.run(
        scenario("large-900", access={"algorithm": "fixed", "initial_p": 1.7 / 900})
    )
    assert result.converged
    assert_score(result, shared.geometric_mean_rate, 0.997)


@pytest.mark.parametrize("algorithm", LEARNERS)
def test_a_cap_is_not_convergence(algorithm):
    result = nomaemu.run(scenario(access={"algorithm": algorithm, "max_slots": 500}))
    assert not result.converged
    assert result.summary["learning_slots"] <= 500


@pytest.mark.parametrize("algorithm", [*LEARNERS, "uniform"])
def test_a_device_out_of_range_is_named_and_spoils_nothing(algorithm):
    case = CASES["uniform-16"]
    tables = {"access": {"algorithm": algorithm}}
    result = nomaemu.run(network([*case["devices"], (9e6, 0)], case["base_stations"], **tables))
    assert result.summary["out_of_range"] == ["16"]
    assert_score(result, optimum("uniform-16"), 0.99)


def test_a_starved_device_is_not_hidden():
    result = nomaemu.run(
        network([(9, 0), (0, 9)], access={"algorithm": "fixed", "initial_p": [0, 1]})
    )
    assert (result.geometric_mean_rate, result.summary["starved"]) == (0, ["0"])
