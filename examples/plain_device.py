"""A device that always has data: the starting point for your own firmware or language.

    nomaemu run quickstart --launch external --set access.algorithm=concurrent-br
    python examples/plain_device.py tcp://127.0.0.1:5555
    nomaemu device --connect tcp://127.0.0.1:5555 --count 15
    nomaemu basestation --connect tcp://127.0.0.1:5555 --count auto

It sends with probability 1 / (the size of its cell), or as a controller tells it.
"""

import random
import sys

from plain_wire import NEVER, UINT32, array, serve, silence


class Device:
    def handle(self, name, *fields):
        if name == "DeviceSetup":
            self.number, _, self.seed = fields[:3]
            return None
        if name == "Poll":
            start, end = fields[:2]
            offsets = []
            while self.next_slot < end:
                offsets.append(self.next_slot - start)
                self.next_slot += 1 + silence(self.random, self.p)
            return ["Transmissions", start, array(UINT32, offsets), self.next_slot]
        # Every other message is an input that begins with its slot. A learner acts on Feedback.
        slot = fields[0]
        if name == "Link":
            present, in_range, cell_size = fields[1:4]
            self.p = 1 / max(cell_size, 2) if present and in_range else 0.0
        elif name == "Assign":
            self.p = fields[1]
        # A Status cancels what was announced. Seeding by the slot makes batch size irrelevant.
        self.random = random.Random(f"{self.seed} {self.number} {slot}")
        self.next_slot = min(slot + silence(self.random, self.p), NEVER)
        return ["Status", self.p, self.next_slot, 0.0]


if __name__ == "__main__":
    sys.exit(serve(sys.argv[1], "device", Device(), version=1) if len(sys.argv) == 2 else __doc__)
