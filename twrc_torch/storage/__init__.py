"""Files: arrays, recordings, models and run folders, and what earlier releases stored."""
