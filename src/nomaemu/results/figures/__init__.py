"""How a run's log becomes figures, with their errors and their warnings."""
