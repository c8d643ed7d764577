"""`converged` rests on feedback about the network as it is."""

import numpy as np
import pytest
from support import scenario

import nomaemu

LEARNERS = ["concurrent-br", "sequential-br"]
BRIEF = {"run__evaluation_slots": 1}
EXODUS = {"kind": "leave", "slot": 200_000, "count": 12}


def random_run(seed):
    """A small network with random events, delays and losses."""
    rng = np.random.default_rng(seed)
    count, stations = int(rng.integers(6, 25)), int(rng.integers(2, 4))

    def channel():
        loss = float(rng.choice([0, 0, 0.3, 0.8, 1]))
        return {"loss": loss, "delay_slots": int(rng.choice([0, 0, 300, 2000, 20_000, 150_000]))}

    kinds = [
        {"kind": str(rng.choice(["leave", "join"])), "count": int(rng.integers(1, count - 2))},
        {"kind": "fail", "station": 0},
        {
            "kind": "move",
            "count": int(rng.integers(1, count)),
            "by": rng.normal(0, 300, 2).tolist(),
        },
        {"kind": "feedback", **channel()},
    ]
    events = [kind | {"slot": int(rng.integers(300_000))} for kind in kinds if rng.random() < 0.5]
    access = {"algorithm": LEARNERS[seed % 2], "max_slots": 1_000_000 + 3_000_000 * (seed % 2)}
    return nomaemu.run(
        nomaemu.build_scenario(
            seed=seed,
            devices={"count": count, "layout": str(rng.choice(["uniform", "clusters"]))},
            base_stations={"count": stations},
            radio={"path_loss_exponent": float(rng.uniform(2, 3.5))},
            access=access,
            feedback=channel(),
            events=events,
            run={"evaluation_slots": 1},
        )
    )


@pytest.mark.slow
def test_no_run_says_converged_below_a_score_of_97_per_cent():
    scores = [
        run.summary["score"] for run in map(random_run, [*range(30), 417, 585]) if run.converged
    ]
    assert len(scores) > 10
    assert min(scores) >= 0.97


@pytest.mark.parametrize(
    ("algorithm", "delay"), [("concurrent-br", 2000), ("sequential-br", 150_000)]
)
def test_late_feedback_about_the_old_network_does_not_count(algorithm, delay):
    settings = {"access__algorithm": algorithm, "feedback__delay_slots": delay}
    result = nomaemu.run(scenario(events=[EXODUS], **settings, **BRIEF))
    assert result.converged
    assert result.summary["score"] > 0.99


@pytest.mark.parametrize("algorithm", LEARNERS)
def test_devices_that_never_hear_of_a_change_have_not_converged(algorithm):
    events = [{"kind": "feedback", "slot": 1_999_000, "loss": 1}, EXODUS | {"slot": 2_000_000}]
    access = {"algorithm": algorithm, "max_slots": 2_500_000}
    result = nomaemu.run(scenario(events=events, access=access, **BRIEF))
    assert (result.converged, result.summary["learning"]) == (False, "unfinished")


def test_a_search_that_stalls_has_only_stopped():
    result = nomaemu.run(scenario(access={"algorithm": "bobyqa", "window_slots": 500}, **BRIEF))
    assert (result.converged, result.summary["learning"]) == (False, "stopped")
