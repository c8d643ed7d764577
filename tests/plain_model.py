"""A queued network, slot by slot, with no lookahead. It shares only the random draws with the
emulator, so the two must agree in every count."""

from collections import Counter, deque

import numpy as np

from nomaemu.agents.arrivals import Arrivals
from nomaemu.agents.catalogue import policy_class
from nomaemu.agents.protocols.persistent import WAITS, Persistent
from nomaemu.emulator.checks import prepare
from nomaemu.emulator.radio.channel import fading_gain
from nomaemu.emulator.radio.propagation import radio_of
from nomaemu.emulator.setup import traffic_of
from nomaemu.kernels.bits import chance_of, hash_of, word_of
from nomaemu.kernels.streams import stream_key, stream_words
from nomaemu.protocol.messages import DeviceSetup


class Device:
    def __init__(self, access, plan, number, slots):
        seed = plan.seed
        self.traffic = traffic_of(plan, number)
        self.arrivals = Counter(Arrivals(self.traffic, seed, number).take(slots).tolist())
        if access.algorithm == "fixed":
            self.protocol = Persistent()
            self.protocol.restart(access.initial_p, 1, 1, *stream_words(seed, WAITS, number))
        else:
            setup = DeviceSetup(number, "", seed, "", access.initial_p, access.options, "")
            self.protocol = policy_class(access.algorithm, "")(setup)
            self.protocol.start()
        self.queue, self.counts = deque(), Counter()
        self.planned = self.outcome_due = None
        self.acknowledged = self.delivered = False

    def begin(self, slot):
        """Returns whether it sends in this slot."""
        if slot == self.outcome_due:
            self.outcome_due = None
            self.protocol.failures += 1
            if self.acknowledged or self.protocol.failures == self.traffic.max_attempts:
                self.queue.popleft()
                self.protocol.failures, self.delivered = 0, False
        for _ in range(self.arrivals[slot]):
            self.counts["offered"] += 1
            if len(self.queue) < self.traffic.queue_packets:
                self.queue.append(slot)
            else:
                self.counts["dropped_queue_full"] += 1
        if self.queue and self.planned is None and self.outcome_due is None:
            self.planned = self.protocol.next_attempt(slot)
        if slot != self.planned:
            return False
        self.planned, self.outcome_due = None, slot + 1 + self.traffic.ack_delay_slots
        self.counts["sent"] += 1
        return True

    def end(self, slot, decoded, answered):
        self.acknowledged = decoded and answered
        if decoded and not self.delivered:
            self.delivered = True
            self.counts["delivered"] += 1
            self.counts["delay_sum"] += slot + 1 - self.queue[0]


def decoded_at(station, row, senders, radio, topology):
    """A row is one channel of one slot."""
    powers = {}
    for sender in senders:
        hashed = np.uint64(hash_of(radio.key, np.uint64(word_of(row, sender))))
        gain = fading_gain(hashed, radio.station_keys[station], radio.fading, radio.rician_k)
        powers[sender] = gain * float(topology.mean_mw[station, sender])
    for sender in sorted(senders, key=powers.get, reverse=True)[: radio.depth]:
        power = powers.pop(sender)
        clear = power >= radio.threshold * (radio.noise_mw + sum(powers.values()))
        own = radio.hears_any or topology.serving[sender] == station
        if not (own and (not powers if radio.collision else clear)):
            return
        yield sender


def plain_run(scenario):
    """Each device's counts, for acknowledged traffic with no warm-up."""
    plan, topology = prepare(scenario, "inline")
    radio = radio_of(plan.reception, plan.seed, len(plan.stations), judges=False)
    slots = plan.timing.evaluation_slots
    ack_key = np.uint64(stream_key(scenario.seed, "acknowledgements") >> 64)
    devices = [Device(scenario.access, plan, number, slots) for number in range(len(plan.devices))]
    for slot in range(slots):
        rows = {}
        for number, device in enumerate(devices):
            if device.begin(slot):
                channel = int(chance_of(radio.channel_key, slot, number) * radio.channels)
                rows.setdefault(slot * radio.channels + channel, []).append(number)
        for row, senders in rows.items():
            decoded = set()
            for station in range(len(plan.stations)):
                decoded.update(decoded_at(station, row, senders, radio, topology))
            for number in senders:
                answered = chance_of(ack_key, slot, number) >= scenario.traffic.ack_loss
                devices[number].end(slot, number in decoded, answered)
    return [device.counts for device in devices]
