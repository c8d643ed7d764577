"""The central controller: ICNN active learning and the baseline optimisers."""
