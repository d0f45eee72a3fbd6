# Eight points of equal energy in four dimensions, for the paper's channel: Rayleigh fading, no CSI.
learn: constellation
order: 8
dimensions: 4
equal_energy: true
n: 3072
ebn0_range: 8,8.5
steps: 500
decay_steps: 500
validate_every: 125
validate_ebn0: 8:9:0.5
