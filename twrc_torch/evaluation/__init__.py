"""Sweeps, statistics, information rates, EXIT charts, result files and plots."""
