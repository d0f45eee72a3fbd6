"""Run folders, the live table, plots and TensorBoard logs, all from plain rows."""
