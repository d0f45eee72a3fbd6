# Weights for ten min-sum iterations of a shipped LDPC code, trained through the unrolled receiver.
code: amplitude-m4-short
csi: amplitude
decoder: separate
learn: weights
iterations: 10
min_sum: true
ebn0_range: 10.5,12
batch: 32
learning_rate: 0.01
steps: 600
decay_steps: 600
validate_every: 200
validate_ebn0: 10.5:12:0.5
validate_frames: 512
