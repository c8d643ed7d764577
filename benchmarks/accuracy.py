"""Scores of the algorithms: `make accuracy ROWS="references tracking"`.

A score is the exact geometric-mean rate at the final p, as a share of the exact optimum's.
"""

import json
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np

import nomaemu
from benchmarks.cities import neighbours
from benchmarks.harness import print_table

CASES = json.loads((Path(__file__).parents[1] / "tests/data/reference-cases.json").read_text())
STARTS = ("random", 1.0, 1e-6)


def _score(scenario, settings):
    settings = {"run.evaluation_slots": 1} | settings
    return nomaemu.run(nomaemu.load_scenario(scenario, settings)).summary["score"]


def _scores(jobs):
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return np.array(list(pool.map(_score, *zip(*jobs, strict=True))))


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
    """`networks` holds (scenario, devices)."""
    for work, target, access in (
        ("`concurrent-br`", 0.995, lambda n: {}),
        ("`concurrent-br` within 600·N slots, N ≥ 16", 0.99, lambda n: {"max_slots": 600 * n}),
        ("`sequential-br`", 0.99, lambda n: {"algorithm": "sequential-br"}),
    ):
        runs = [
            (scenario, {"seed": seed, "access": access(n) | {"initial_p": start}})
            for scenario, n in networks
            for seed, start in enumerate(STARTS, start=1)
            if n >= 16 or "600" not in work
        ]
        yield _row(f"{label}: {work}", _scores(runs), target)


def references():
    networks = [(_reference(c), len(c["p"])) for c in CASES]
    yield from _learners("Reference cases", networks)
    scenario, _ = networks[[case["name"] for case in CASES].index("uniform-16")]
    access = {"algorithm": "sequential-br", "probe": "silence"}
    jobs = [
        (scenario, {"seed": s, "access": access | {"initial_p": p}}) for s, p in enumerate(STARTS)
    ]
    yield _row('`uniform-16`: `probe = "silence"`', _scores(jobs), 0.99)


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
    yield from _learners("Five other layouts", list(zip(scenarios, sizes, strict=True)))


def tracking():
    for name, target in (
        ("tracking-doubling", 0.98),
        ("tracking-halving", 0.98),
        ("tracking-outage", 0.98),
        ("feedback-loss", 0.99),
        ("feedback-8bit", 0.99),
    ):
        yield _row(f"`{name}`", _scores([(name, {"seed": seed}) for seed in range(1, 6)]), target)


def queues():
    best = nomaemu.solve("hotspots")
    for share in (0.1, 0.5, 0.9):
        loaded = nomaemu.load_scenario(
            "hotspots", {"traffic.rate": share * best.devices["throughput"]}
        )
        frozen = nomaemu.load_scenario(
            loaded, {"access": {"algorithm": "fixed", "initial_p": best.p}}
        )
        ours, theirs = nomaemu.run(loaded).summary, nomaemu.run(frozen).summary
        delay, slow = ours["mean_delay_slots"], theirs["mean_delay_slots"]
        measured = (
            f"delivers {ours['delivery_ratio']:.2%}; delay {delay:.1f} slots against {slow:.0f}"
        )
        met = ours["delivery_ratio"] > 0.99 and delay <= slow / 5
        yield (
            f"`hotspots` at {share:.0%} load, against the saturated optimum's p",
            measured,
            "99 %; 1/5",
            met,
        )
    jobs = [
        ("hotspots", {"seed": seed, "traffic.rate": 1, "run.evaluation_slots": None})
        for seed in (1, 2)
    ]
    yield _row("`hotspots`, every queue overloaded", _scores(jobs), 0.99)


def _one_cell(devices, receiver, share):
    """Each device is offered a share of what it gets at the saturated optimum."""
    cell = nomaemu.build_scenario(
        devices={"count": devices, "seed": 1},
        base_stations={"count": 1},
        radio={"receiver": receiver},
    )
    rates = share * nomaemu.solve(cell).devices["throughput"]
    run = {"warmup_slots": 10_000, "evaluation_slots": 50_000}
    return nomaemu.load_scenario(cell, {"traffic.rate": rates, "run": run})


def _worst_delay(scenario, access, give_up_above=np.inf):
    """Over ten seeds. It is infinite if a run delivers less than 99 %, which is not stable."""
    worst = 0.0
    for seed in range(1, 11):
        study = nomaemu.load_scenario(scenario, {"seed": seed, "access": access})
        summary = nomaemu.run(study).summary
        worst = max(
            worst, summary["mean_delay_slots"] if summary["delivery_ratio"] > 0.99 else np.inf
        )
        if worst >= give_up_above:
            break
    return worst


def delays():
    for receiver, devices, share in product(("collision", "sic"), (3, 10, 30, 200), (0.3, 0.8)):
        cell = _one_cell(devices, receiver, share)
        ours, best, best_p = _worst_delay(cell, {}), np.inf, None
        for p in np.geomspace(1, 0.7 / devices, 24):
            delay = _worst_delay(cell, {"algorithm": "fixed", "initial_p": p}, best)
            if delay < best:
                best, best_p = delay, p
        work = f"N={devices}, `{receiver}`, {share:.0%} load: worst mean delay"
        yield work, f"{ours:.4g} slots", f"{best:.4g}, at p = {best_p:.2g}", ours <= best


def silence():
    for algorithm, p in product(("concurrent-br", "sequential-br"), (0, 1e-2, 1e-3, 1e-4, 1e-5)):
        jobs = [
            (
                nomaemu.build_scenario(
                    devices={"count": devices},
                    base_stations={"count": stations},
                    groups=[{"count": quiet, "algorithm": "fixed", "initial_p": p}],
                ),
                {"seed": seed, "access.algorithm": algorithm},
            )
            for devices, quiet, stations in ((2, 1, 1), (16, 8, 2), (40, 36, 2))
            for seed in (1, 2, 3)
        ]
        yield _row(f"`{algorithm}` beside devices at p = {p:g}", _scores(jobs), 0.99)


def classes():
    uneven = {"layout": "clusters", "weights": [12, 3, 1]}
    for count, (label, layout, exponent) in product(
        (64, 256, 1000), (("even", {}, 2), ("uneven", uneven, 3.5))
    ):
        network = nomaemu.build_scenario(
            devices={"count": count} | layout,
            base_stations={"count": 3},
            radio={"path_loss_exponent": exponent},
        )
        scores, seconds = {}, {}
        for name in ("icnn", "cobyla", "uniform"):
            start = time.perf_counter()
            settings = [{"seed": seed, "access.algorithm": name} for seed in (1, 2, 3)]
            scores[name] = min(_score(network, each) for each in settings)
            seconds[name] = (time.perf_counter() - start) / len(settings)
        measured = "; ".join(f"{name} {score:.4f}" for name, score in scores.items())
        measured += f"; icnn takes {seconds['icnn']:.0f} s"
        yield f"Classes, N={count}, {label}: lowest", measured, 0.99, scores["icnn"] >= 0.99


def controller():
    rivals = ("nelder-mead", "bobyqa", "cobyla")
    methods = {name: {"algorithm": name} for name in ("icnn", *rivals, "uniform")}
    methods["icnn, paper"] = {"algorithm": "icnn", "preset": "paper"}
    uneven = {"devices.layout": "clusters", "radio.path_loss_exponent": 3.5}
    for count, weights in ((4, None), (8, None), (16, None), (8, [6, 1, 1]), (16, [12, 3, 1])):
        target = 0.99 if count == 4 else 0.98
        shape = {"devices.count": count} | (
            uneven | {"devices.weights": weights} if weights else {}
        )
        means = {
            name: _scores(
                [("icnn", shape | {"seed": s, "access": access}) for s in range(1, 6)]
            ).mean()
            for name, access in methods.items()
        }
        ahead = count == 4 or means["icnn"] > max(means[name] for name in rivals)
        measured = "; ".join(f"{name} {mean:.3f}" for name, mean in means.items())
        work = f"Controller, N={count}, {'uneven' if weights else 'even'}"
        yield work, measured, target, ahead and means["icnn"] >= target


if __name__ == "__main__":
    rows = references, others, tracking, queues, delays, silence, neighbours, controller, classes
    print_table({row.__name__: row for row in rows}, sys.argv[1:])
