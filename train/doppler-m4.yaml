# One model for Doppler from 0 to 0.05, carrier offsets within ±0.05, and memoryless fading.
order: 4
learn: memory
hidden: 24
layers: 2
ebn0_range: 8,13
mix:
  - channel=clarke doppler=0 ebn0_range=8,25
  - channel=clarke doppler=0.002 offset_spread=0.055 ebn0_range=8,16
  - channel=clarke doppler=0.005
  - channel=clarke doppler=0.01
  - channel=clarke doppler=0.01 offset_spread=0.055
  - channel=clarke doppler=0.015 offset_spread=0.02
  - channel=clarke doppler=0.02
  - channel=clarke doppler=0.02 ebn0_range=8,11
  - channel=clarke doppler=0.02 offset_spread=0.055
  - channel=clarke doppler=0.025 offset_spread=0.055
  - channel=clarke doppler=0.03
  - channel=clarke doppler=0.04 offset_spread=0.055
  - channel=clarke doppler=0.05
  - channel=clarke doppler=0.05 offset_spread=0.055 ebn0_range=9,20
  - channel=clarke doppler=0.02 offset_spread=0.055 ebn0_range=15,40
  - channel=rayleigh ebn0_range=11,20
batch: 16
learning_rate: 0.01
steps: 2000
decay_steps: 2000

# Validation only.
channel: clarke
doppler: 0.02
offset_spread: 0.05
validate_ebn0: 10,11
