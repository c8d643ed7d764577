"""Clock, medium, launchers, traces, results and the command line."""
