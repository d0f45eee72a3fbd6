# One model for all carrier offsets within ±0.3, which it infers from each frame. It trains on a
# slightly wider range, so that the corners are not at the edge of what it has seen.
order: 4
csi: none
offset_spread: 0.34
pooling: true
hidden: 96
loss: xor
ebn0_range: 11,22
batch: 12
steps: 11000
decay_steps: 11000
validate_ebn0: 13.5:15.5:1
