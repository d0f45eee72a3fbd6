# From scratch, with 10% of the symbols hit by interference 20 dB above N0.
order: 4
csi: none
burst_probability: 0.1
burst_db: 20
ebn0_range: 10,24
steps: 8000
decay_steps: 8000
validate_ebn0: 14:16:1
