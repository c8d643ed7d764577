"""The environments for reinforcement learning, and the adapter for what was trained in them."""
