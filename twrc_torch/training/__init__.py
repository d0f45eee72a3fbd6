"""Training of learned parts. Lightning is loaded only by `train` and `ReceiverTask`."""
