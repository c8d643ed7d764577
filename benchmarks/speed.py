"""Speed and memory, each beside its baseline in one run: `make bench ROWS="mesh start"`."""

import os
import subprocess
import sys
import tempfile
import timeit
import tracemalloc
from pathlib import Path

import numpy as np

import nomaemu
from benchmarks import baselines
from benchmarks.cities import cities, largest, meters
from benchmarks.classics import classics
from benchmarks.estimates import estimates, shipped
from benchmarks.harness import NOMAEMU, medians, print_table, timed, watched_run
from benchmarks.live import uplinks, watching
from benchmarks.logs import logs
from benchmarks.packets import environment, ns3, overload, packets
from benchmarks.through_time import timeline, tracks
from benchmarks.training import vector

MESH_P = 0.0122
"""The best shared p of the mesh with four stations."""
POSITIONS = Path(os.environ.get("NOMAEMU_POSITIONS", "../shared/positions")).resolve()


def _mesh_run(slots, launch, batch=None):
    settings = {"access.algorithm": "fixed", "access.initial_p": MESH_P}
    settings |= {"run.evaluation_slots": slots, "run.slots_per_message": batch}
    return nomaemu.run(nomaemu.load_scenario("mesh-m4", settings), launch=launch)


def _running_seconds(summary):
    return summary["wall_seconds"] - summary["startup_seconds"]


def _mesh_speed(slots, launch, batch=None):
    return lambda: slots / _running_seconds(_mesh_run(slots, launch, batch).summary)


class Mesh:
    """The network for the baselines, and the check that they give our rates."""

    def __init__(self):
        self.slots = 5_000_000
        self.ours = _mesh_run(self.slots, "inline")
        tables = self.ours.devices, self.ours.base_stations
        self.snr = baselines.mesh_snr(*(np.column_stack((t["x_m"], t["y_m"])) for t in tables))
        self.p = self.ours.p

    def check(self, rates, slots):
        error = self.ours.rate_stderr * np.sqrt(1 + self.slots / slots)
        z = (rates - self.ours.rate) / error
        if abs(z.sum()) > 4 * np.sqrt(len(z)) or z.std() > 1.3:
            raise RuntimeError(f"a baseline gives other rates: z = {z.mean():.2f} ± {z.std():.2f}")

    def speed(self, model, slots):
        def measure():
            seconds, rates = timed(lambda: model(self.snr, self.p, slots))
            self.check(rates, slots)
            return slots / seconds

        return measure


def mesh():
    network = Mesh()
    plain, dense, inline, processes, draws = medians(
        network.speed(baselines.plain_simpy, 20_000),
        network.speed(baselines.dense_numpy, 300_000),
        _mesh_speed(30_000_000, "inline"),
        _mesh_speed(30_000_000, "processes"),
        lambda: 2e7 / timed(lambda: baselines.draws_only(network.p, 4, 2e7))[0],
        repeats=5,
    )
    for work, ours, name, theirs, target in (
        ("N=144, M=4, inline", inline, "plain SimPy", plain, 1000),
        ("The same", inline, "dense NumPy", dense, 80),
        ("With 148 node processes", processes, "plain SimPy", plain, 500),
    ):
        measured = f"{ours / 1e6:.1f} M slots/s, {ours / theirs:,.0f} × {name} ({theirs:,.0f})"
        yield work, measured, f"{target:,} ×", ours / theirs >= target
    share = f"{inline / draws:.0%} of {draws / 1e6:.1f} M slots/s"
    yield "Inline, against only drawing its random numbers", share, "", None


def slot_by_slot():
    network = Mesh()

    def polled(slots=600):
        rates, seconds = baselines.polling(network.snr, network.p, slots)
        network.check(rates, slots)
        return slots / seconds

    theirs, ours = medians(polled, _mesh_speed(20_000, "processes", 1), repeats=5)
    measured = f"{ours:,.0f} slots/s, {ours / theirs:.1f} × polling every process ({theirs:.0f})"
    yield "148 processes, `slots_per_message = 1`", measured, "20 ×", ours / theirs >= 20


_BARE_START = """
import time, numpy
from benchmarks.baselines import bare_devices
start = time.perf_counter()
with bare_devices(numpy.zeros(900)):
    print(time.perf_counter() - start)
"""


def start():
    brief = {"access.algorithm": "fixed", "access.initial_p": 0.001, "run.evaluation_slots": 1}
    bare, ours = medians(
        lambda: float(subprocess.check_output([sys.executable, "-c", _BARE_START])),
        lambda: watched_run("large-900", brief).summary["startup_seconds"],
    )
    measured = f"{ours:.1f} s, {ours / bare:.2f} × a bare fork and connect ({bare:.1f} s)"
    yield "Starting N=900, M=2, a process each", measured, "2 ×", ours <= 2 * bare
    each = watched_run("large-900", sample_s=0.5).device_mb
    yield "Its memory while learning", f"{each:.2f} MB (PSS) a device", "4 MB", each <= 4


def sequential():
    def seconds(launch):
        run = watched_run("large-900", {"access.algorithm": "sequential-br"}, "--launch", launch)
        if not run.summary["converged"]:
            raise RuntimeError("sequential-br did not converge")
        return run.summary["wall_seconds"]

    inline, processes = medians(lambda: seconds("inline"), lambda: seconds("processes"))
    measured = f"{processes:.0f} s, {processes / inline:.2f} × inline ({inline:.0f} s)"
    yield "`sequential-br`, N=900, a process each", measured, "3 ×", processes <= 3 * inline


def scaling():
    sizes, peaks = (1000, 10_000, 100_000), []

    def seconds(count):
        settings = {"devices.count": count, "run.devices_per_process": count // 4}
        # The largest run's trace would put gigabytes in the temporary folder.
        run = watched_run("large-900", settings, "--trace", "off", sample_s=0.25)
        if not run.summary["converged"]:
            raise RuntimeError(f"N={count} did not converge")
        peaks.append(run.peak_mb / 1000)
        return run.summary["wall_seconds"]

    times = medians(*(lambda count=count: seconds(count) for count in sizes))
    for count, before, after in zip(sizes[1:], times, times[1:], strict=False):
        measured = f"{after:.1f} s, {after / before:.1f} × N={count // 10:,} ({before:.1f} s)"
        yield (
            f"`concurrent-br`, N={count:,}, 4 device processes",
            measured,
            "12 ×",
            after <= 12 * before,
        )
    yield "Its peak memory", f"{max(peaks):.2f} GB", "4 GB", max(peaks) < 4


def long_run():
    def peak(scale):
        settings = {"access.tracking": "true", "access.max_slots": 200_000 * scale}
        settings |= {"run.evaluation_slots": 10_000_000 * scale, "run.devices_per_process": 36}
        return watched_run("mesh-m4", settings, sample_s=0.05).peak_mb

    short, long = medians(lambda: peak(1), lambda: peak(10))
    measured = f"{long:.0f} MB, {long / short:.2f} × the shorter one ({short:.0f} MB)"
    yield "A run ten times as long", measured, "no more (5 % noise)", long <= 1.05 * short


def _melbourne():
    settings = {"radio.path_loss_exponent": 3}
    for table, name in (
        ("devices", "users-melbcbd-generated"),
        ("base_stations", "site-optus-melbCBD"),
    ):
        settings |= {f"{table}.layout": "file", f"{table}.path": str(POSITIONS / f"eua_{name}.csv")}
    return settings


def exact():
    from nomaemu.analysis.rates import Links, Model

    network = Mesh()
    links = Links(network.snr.T, network.snr.argmax(axis=1), 1.0, 10**-0.51, 2)
    needed = network.slots * np.max(network.ours.rate_stderr / network.ours.rate / 1e-3) ** 2
    ours, speed = medians(
        lambda: timed(lambda: Model(links).rates(network.p))[0], _mesh_speed(30_000_000, "inline")
    )
    ratio = needed / speed / ours
    measured = (
        f"{ours * 1e3:.0f} ms, {ratio:,.0f} × quicker than emulating ({needed / speed:.0f} s)"
    )
    yield "Exact rates at N=144, M=4, against each to 0.1 %", measured, "200 ×", ratio >= 200

    def solving(devices, stations):
        settings = {"devices.count": devices, "base_stations.count": stations}
        scenario = nomaemu.load_scenario("large-900", settings | {"radio.path_loss_exponent": 3.5})
        tracemalloc.start()
        seconds = nomaemu.solve(scenario).summary["wall_seconds"]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([seconds, peak])

    seconds, memory = solving(5120, 256) / solving(1280, 64)
    measured = f"{seconds:.1f} × the time, {memory:.1f} × the memory"
    yield (
        "`solve`, N=5,120, M=256, against a quarter of each",
        measured,
        "16 ×",
        max(seconds, memory) <= 16,
    )
    if POSITIONS.is_dir():
        scenario = nomaemu.load_scenario("large-900", _melbourne() | {"radio.neighbours": "all"})
        ours, learner = medians(
            lambda: timed(lambda: nomaemu.solve(scenario))[0],
            lambda: nomaemu.run(scenario).summary["wall_seconds"],
        )
        measured = f"{ours:.1f} s, {ours / learner:.3f} × `concurrent-br` ({learner:.0f} s)"
        yield "`solve`, central Melbourne", measured, "0.1 ×", ours < learner / 10


def city():
    work = "EUA Melbourne: 816 devices, 125 stations, α=3, a process each"
    if not POSITIONS.is_dir():
        yield work, "skipped: set NOMAEMU_POSITIONS to the folder of the files", "", None
        return
    settings = _melbourne()
    runs = [watched_run("large-900", settings, sample_s=2) for _ in range(3)]
    seconds = np.median([run.summary["wall_seconds"] for run in runs])
    peak, converged = max(run.peak_mb for run in runs) / 1000, runs[0].summary["converged"]
    measured = (
        f"{'converges' if converged else 'does not converge'}; {seconds:.0f} s, {peak:.1f} GB"
    )
    yield work, measured, "8 GB", converged and peak < 8


def city_packets():
    work = "EUA Melbourne: `backoff` with Poisson traffic, the loop against processes"
    if not POSITIONS.is_dir():
        yield work, "skipped: set NOMAEMU_POSITIONS to the folder of the files", "", None
        return
    settings = {"access.algorithm": "backoff", "traffic.arrivals": "poisson", "traffic.rate": 0.005}
    scenario = nomaemu.load_scenario("large-900", _melbourne() | settings)
    tables, seconds = [], []
    for launch in ("inline", "processes"):
        with tempfile.TemporaryDirectory() as folder:
            seconds.append(
                _running_seconds(nomaemu.run(scenario, launch=launch, out=folder).summary)
            )
            files = sorted(set(Path(folder).glob("*.csv")) - {Path(folder, "nodes.csv")})
            tables.append([path.read_bytes() for path in files])
    measured = f"{seconds[0]:.1f} s against {seconds[1]:.0f} s"
    yield work, measured, "the same tables", tables[0] == tables[1]


def commands():
    def seconds(*command):
        return lambda: timed(lambda: subprocess.run(command, check=True, capture_output=True))[0]

    numpy, usage, check = medians(
        seconds(sys.executable, "-c", "import numpy"),
        seconds(*NOMAEMU, "--help"),
        seconds(*NOMAEMU, "check", "quickstart"),
        repeats=11,
    )
    for work, ours, target in (
        ("`nomaemu --help`", usage, 3),
        ("`nomaemu check quickstart`", check, 10),
    ):
        measured = f"{ours:.2f} s, {ours / numpy:.1f} × importing NumPy ({numpy:.2f} s)"
        yield work, measured, f"{target} ×", ours <= target * numpy


def codec():
    import msgpack

    from nomaemu.protocol import frames, messages
    from nomaemu.protocol.codec import unpack_array

    answer = messages.Transmissions(5000, np.arange(4, dtype=np.uint32), 9000)
    batch = frames.Batch([(number, answer) for number in range(100)])
    plain = msgpack.unpackb(frames.pack(batch), ext_hook=unpack_array)

    def array(value):
        return msgpack.ExtType(1, value.tobytes())

    def seconds(work):
        return lambda: timeit.timeit(work, number=2000)

    def checked():
        items = msgpack.unpackb(msgpack.packb(plain, default=array), ext_hook=unpack_array)[1][1]
        for number, (_, start, offsets, next_slot) in items:
            whole = type(number) is type(start) is type(next_slot) is int
            if not whole or not isinstance(offsets, np.ndarray) or offsets.dtype != np.uint32:
                raise TypeError
            messages.Transmissions(start, offsets, next_slot)

    ours, by_hand, theirs = medians(
        seconds(lambda: frames.unpack(frames.pack(batch))),
        seconds(checked),
        seconds(
            lambda: msgpack.unpackb(msgpack.packb(plain, default=array), ext_hook=unpack_array)
        ),
    )
    measured = f"{ours * 5:.1f} µs; `msgpack` {theirs * 5:.1f}, or {by_hand * 5:.1f} with checks"
    yield "Packing and unpacking one message with msgspec", measured, "", None


_READ_TRACE = """
import sys, nomaemu
for record in nomaemu.read_trace(sys.argv[1]):
    record.message
print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
"""


def tracing():
    # The cost is far below the scatter of one short run, so those are repeated most.
    for scenario, launch, repeats in (
        ("quickstart", "processes", 101),
        ("mesh-m4", "processes", 15),
        ("mesh-m4", "inline", 31),
    ):

        def seconds(level, scenario=scenario, launch=launch):
            flags = "--trace", level, "--launch", launch
            return lambda: watched_run(scenario, {}, *flags).summary["wall_seconds"]

        off, on = medians(seconds("off"), seconds("control"), repeats=repeats)
        measured = f"{on / off - 1:+.1%} on {off:.2f} s"
        yield f"The default trace, `{scenario}`, {launch}", measured, "5 %", on < 1.05 * off

    def reading(slots):
        settings = {
            "access.algorithm": "fixed",
            "access.initial_p": 0.1,
            "run.evaluation_slots": slots,
        }
        with tempfile.TemporaryDirectory() as folder:
            nomaemu.run(nomaemu.load_scenario("quickstart", settings), out=folder, trace="full")
            return int(subprocess.check_output([sys.executable, "-c", _READ_TRACE, folder])) / 1000

    small, large = reading(1_000_000), reading(10_000_000)
    measured = f"{large:.0f} MB against {small:.0f} MB"
    yield "Reading a trace ten times larger", measured, "no more (5 % noise)", large <= 1.05 * small


def controller():
    from benchmarks.eager import eager_round_seconds

    access = nomaemu.load_scenario("icnn").access
    ours, one_round = medians(
        lambda: watched_run("icnn").summary["wall_seconds"],
        lambda: eager_round_seconds(access.model_dump(), inputs=8),
    )
    eager = one_round * access.rounds
    measured = f"{ours:.0f} s, {ours / eager:.3f} × one model at a time, eagerly ({eager:.0f} s)"
    yield "`icnn`, N=8, the whole run", measured, "0.1 ×", ours <= eager / 10


if __name__ == "__main__":
    ROWS = (
        mesh,
        slot_by_slot,
        start,
        sequential,
        scaling,
        long_run,
        city,
        city_packets,
        exact,
        codec,
        packets,
        overload,
        logs,
        classics,
        timeline,
        tracks,
        ns3,
        environment,
        vector,
        cities,
        largest,
        meters,
        estimates,
        shipped,
        commands,
        tracing,
        controller,
        watching,
        uplinks,
    )
    print_table({row.__name__: row for row in ROWS}, sys.argv[1:])
