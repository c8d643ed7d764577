"""SimPy processes that announce windows and turns. None of them computes a p."""
