"""A run that takes inputs from outside and shows itself, and the repeat of such a run."""
