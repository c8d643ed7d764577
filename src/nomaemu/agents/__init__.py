"""The device and its access policies."""
