"""Training of learned parts. Only `train` loads Lightning, when it is called."""
