"""A base station: it cancels signals from the strongest down, and meters what it decodes.

    nomaemu run quickstart --launch external
    python examples/plain_station.py tcp://127.0.0.1:5555
    nomaemu basestation --connect tcp://127.0.0.1:5555
    nomaemu device --connect tcp://127.0.0.1:5555 --count auto

It serves `fixed`, `concurrent-br` and protocols that do not listen, with or without packets.
"""

import math
import struct
import sys
from collections import Counter, defaultdict

from plain_wire import FLOAT32, FLOAT64, INT64, UINT32, array, serve


def unpack_signal(signal):
    """Its sender, and its power in mW."""
    low, power_mw = struct.unpack("<If", struct.pack("<Q", signal))
    return low % 2**20, power_mw


class Station:
    def __init__(self):
        self.channels, self.collision, self.acknowledges = 1, False, False
        self.members, self.served = set(), []
        self.uncollected = []
        self.backlogs = None

    def handle(self, name, *fields):
        if name == "StationSetup":
            self.noise_mw, self.threshold, self.depth, self.residual, self.hertz = fields[1:6]
        elif name == "ReceiverSetup":
            self.channels, self.collision, self.acknowledges, hears_any = fields[:4]
            if hears_any:
                raise NotImplementedError('association = "any"')
        elif name == "Cell":
            self.members, self.served = set(fields[0]), fields[1]
        elif name == "Window":
            self.start, self.decodes, self.depths = fields[0], [], Counter()
        elif name == "Receptions":
            self.receive(*fields[:5])
        elif name == "Backlogs":
            self.backlogs = dict(zip(fields[0], fields[1], strict=True))
        elif name == "Collect":
            return self.collect()
        elif name == "Close":
            return self.report(fields[0])
        elif name == "Publish":
            return self.broadcast()
        else:
            raise NotImplementedError(name)
        return None

    def receive(self, start, offsets, width, signals, rest_mw):
        for row, offset in enumerate(offsets):
            packed = signals[row * width : (row + 1) * width]
            heard = [unpack_signal(signal) for signal in packed if signal]
            decodes = [(start + offset, *each) for each in self.decode(heard, rest_mw[row])]
            self.depths[len(decodes)] += 1
            self.decodes += decodes
            if self.acknowledges:
                self.uncollected += decodes

    def decode(self, heard, rest_mw):
        """The sender and the rate of each signal of one row, until one fails."""
        powers = [power_mw for _, power_mw in heard]
        for stage, (sender, power_mw) in enumerate(heard[: self.depth]):
            weaker_mw = rest_mw + sum(powers[stage + 1 :])
            sinr = power_mw / (self.noise_mw + weaker_mw + self.residual * sum(powers[:stage]))
            clear = weaker_mw == 0 if self.collision else sinr >= self.threshold
            if not clear or sender not in self.members:
                return
            yield sender, self.hertz * math.log2(1 + sinr)

    def collect(self):
        slots = [slot for slot, _, _ in self.uncollected]
        senders = [sender for _, sender, _ in self.uncollected]
        self.uncollected = []
        return ["Decodes", array(INT64, slots), array(UINT32, senders), array(FLOAT64, [])]

    def report(self, end):
        rates = defaultdict(list, {member: [] for member in self.members})
        for _, sender, rate in self.decodes:
            rates[sender].append(rate)
        slots = end - self.start
        self.mean_rates = {device: sum(own) / slots for device, own in rates.items()}
        self.idle = slots * self.channels - self.depths.total()
        return [
            "Report",
            self.start,
            end,
            array(UINT32, list(rates)),
            array(INT64, [len(own) for own in rates.values()]),
            array(FLOAT64, [sum(own) for own in rates.values()]),
            array(FLOAT64, [sum(rate**2 for rate in own) for own in rates.values()]),
            array(INT64, [self.idle, *(self.depths[depth] for depth in range(self.depth + 1))]),
        ]

    def broadcast(self):
        y, shares = defaultdict(float), self.backlogs or {}
        for slot, sender, rate in self.decodes:
            y[slot - self.start] += shares.get(sender, 1) * rate / self.mean_rates[sender]
        unheard = sum(not self.mean_rates.get(device) for device in self.served)
        if self.backlogs is not None and self.idle > 0.1 * (self.idle + self.depths.total()):
            unheard = 0
        offsets, values = array(UINT32, list(y)), array(FLOAT32, list(y.values()))
        return ["Broadcast", self.start, offsets, values, len(self.served), unheard]


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.exit(serve(sys.argv[1], "basestation", Station(), version=4))
