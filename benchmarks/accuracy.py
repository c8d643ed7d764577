"""Scores of the algorithms: `make accuracy ROWS="references tracking"`.

A score is the geometric-mean rate, from a fresh window, as a share of the optimum's. Where the
reference cases give no optimum, it is that of `concurrent-br` after 20,000 slots a device.
"""

import json
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import nomaemu
from benchmarks.harness import print_table

CASES = json.loads((Path(__file__).parents[1] / "tests/data/reference-cases.json").read_text())
STARTS = ("random", 1.0, 1e-6)
EVALUATION = {"run.evaluation_slots": 3_000_000}


def _rate(scenario, settings):
    return nomaemu.run(nomaemu.load_scenario(scenario, EVALUATION | settings)).geometric_mean_rate


def _rates(jobs):
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return np.array(list(pool.map(_rate, *zip(*jobs, strict=True))))


def _optimum(devices, after=0):
    return {"access": {"tolerance": 0, "max_slots": after + max(20_000 * devices, 2_000_000)}}


def _reference(case):
    return nomaemu.build_scenario(
        devices={"positions": case["devices"]},
        base_stations={"positions": case["base_stations"]},
        radio={key: case[key] for key in ("path_loss_exponent", "sic_depth")},
    )


def _row(work, scores, target):
    measured = f"lowest {scores.min():.4f}, mean {scores.mean():.4f} of {scores.size}"
    return work, measured, target, scores.min() >= target


def _learners(label, networks):
    """`networks` holds (scenario, devices, optimum)."""
    for work, target, access in (
        ("`concurrent-br`", 0.995, lambda n: {}),
        ("`concurrent-br` within 600·N slots, N ≥ 16", 0.99, lambda n: {"max_slots": 600 * n}),
        ("`sequential-br`", 0.99, lambda n: {"algorithm": "sequential-br"}),
    ):
        runs = [
            (scenario, {"seed": seed, "access": access(n) | {"initial_p": start}}, best)
            for scenario, n, best in networks
            for seed, start in enumerate(STARTS, start=1)
            if n >= 16 or "600" not in work
        ]
        scores = _rates([run[:2] for run in runs]) / [run[2] for run in runs]
        yield _row(f"{label}: {work}", scores, target)


def references():
    networks = [(_reference(c), len(c["p"]), c["optimal_geometric_mean_rate"]) for c in CASES]
    yield from _learners("Reference cases", networks)
    scenario, _, best = networks[[case["name"] for case in CASES].index("uniform-16")]
    access = {"algorithm": "sequential-br", "probe": "silence"}
    jobs = [
        (scenario, {"seed": s, "access": access | {"initial_p": p}}) for s, p in enumerate(STARTS)
    ]
    yield _row('`uniform-16`: `probe = "silence"`', _rates(jobs) / best, 0.99)


def others():
    shapes = (
        ({"count": 30}, 2, 2),
        ({"count": 60}, 5, 3.5),
        ({"count": 200}, 9, 3),
        ({"count": 48, "layout": "clusters", "weights": [36, 9, 3]}, 3, 3.5),
        ({"count": 120, "layout": "clusters", "weights": [70, 30, 12, 6, 2]}, 6, 3),
    )
    scenarios = [
        nomaemu.build_scenario(
            devices=devices | {"seed": 40 + index},
            base_stations={"count": stations},
            radio={"path_loss_exponent": exponent},
        )
        for index, (devices, stations, exponent) in enumerate(shapes)
    ]
    sizes = [scenario.devices.count for scenario in scenarios]
    optima = _rates([(s, _optimum(n)) for s, n in zip(scenarios, sizes, strict=True)])
    yield from _learners("Five other layouts", list(zip(scenarios, sizes, optima, strict=True)))


def tracking():
    for name, target in (
        ("tracking-doubling", 0.98),
        ("tracking-halving", 0.98),
        ("tracking-outage", 0.98),
        ("feedback-loss", 0.99),
        ("feedback-8bit", 0.99),
    ):
        seeds = [{"seed": seed} for seed in range(1, 6)]
        ideal = _optimum(64, after=64_000) | {"feedback": {}}
        scores = _rates([(name, seed) for seed in seeds]) / _rates(
            [(name, s | ideal) for s in seeds]
        )
        yield _row(f"`{name}`", scores, target)


def controller():
    rivals = ("nelder-mead", "bobyqa", "cobyla")
    methods = {name: {"algorithm": name} for name in ("icnn", *rivals, "uniform")}
    methods["icnn, paper"] = {"algorithm": "icnn", "preset": "paper"}
    for count, target in ((4, 0.99), (8, 0.98), (16, 0.98)):
        layouts = [{"seed": seed, "devices.count": count} for seed in range(1, 6)]
        optima = _rates([("icnn", layout | _optimum(count)) for layout in layouts])
        means = {
            name: (_rates([("icnn", lay | {"access": access}) for lay in layouts]) / optima).mean()
            for name, access in methods.items()
        }
        ahead = count == 4 or means["icnn"] > max(means[name] for name in rivals)
        measured = "; ".join(f"{name} {mean:.3f}" for name, mean in means.items())
        yield f"Controller, N={count}", measured, target, ahead and means["icnn"] >= target


if __name__ == "__main__":
    print_table(
        {row.__name__: row for row in (references, others, tracking, controller)}, sys.argv[1:]
    )
