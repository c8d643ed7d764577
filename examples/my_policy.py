from nomaemu import Policy


class MyPolicy(Policy):
    """Takes an even share of a target load, and a little more if it is often lost."""

    def start(self):
        self.sent = self.decoded = 0

    def learn(self, feedback):
        self.sent += len(feedback.y)
        self.decoded += feedback.decoded
        success = (self.decoded + 1) / (self.sent + 2)
        share = self.options["load"] / feedback.served
        self.p = min(share / success**0.25, 1.0)
        self.settled = self.sent > 1000
