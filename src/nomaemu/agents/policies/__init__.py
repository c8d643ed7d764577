"""The built-in learners, which choose a device's p."""
