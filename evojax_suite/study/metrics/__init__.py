"""Numbers from finished runs: measures, Pareto indicators, statistical tests and ranks."""
