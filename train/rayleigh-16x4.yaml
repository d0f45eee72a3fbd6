# Sixteen points in four dimensions, for the paper's channel: Rayleigh fading, no CSI.
learn: constellation
order: 16
dimensions: 4
n: 4096
ebn0_range: 7,7.5
steps: 1000
decay_steps: 1000
validate_every: 250
validate_ebn0: 7:8:0.5
