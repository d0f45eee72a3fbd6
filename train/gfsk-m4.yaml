# The shapes of GFSK at BT 0.5, whose filter the receiver is not told. Short frames are enough.
unaligned: true
gaussian_bt: 0.5
channel: clarke
doppler: 0.02
csi: blind
timing_spread: 2
offset_spread: 0.5
k: 76
ebn0_range: 5,10
batch: 32
learning_rate: 0.02
steps: 240
decay_steps: 240
validate_ebn0: 8:12:2
validate_frames: 1024
validate_every: 40
