# Run as: twrc train train/own.yaml --module train/own_demapper.py:OwnDemapper
order: 4
burst_probability: 0.1
ebn0_range: 12,18
learning_rate: 0.01
steps: 1000
decay_steps: 1000
validate_every: 500
validate_ebn0: 14:16:1
