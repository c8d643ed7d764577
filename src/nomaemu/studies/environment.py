"""The path under which `parallel_env` was released. The code is in `studies/rl/`."""

from nomaemu.studies.rl.environment import parallel_env

__all__ = ["parallel_env"]
