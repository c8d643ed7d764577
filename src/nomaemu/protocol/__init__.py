"""Typed messages, their msgpack codec, and the ZeroMQ shell that serves a node."""
