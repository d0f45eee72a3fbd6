# Per-iteration weights for four log-MAP iterations, trained through the unrolled receiver.
order: 4
csi: none
learn: weights
iterations: 4
ebn0_range: 13.8,14.8
batch: 64
learning_rate: 0.01
steps: 1000
decay_steps: 1000
validate_every: 250
validate_ebn0: 13.5:14.5:0.5
validate_frames: 512
