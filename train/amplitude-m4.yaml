# Corrects the paper's approximate likelihood for known amplitudes.
order: 4
csi: amplitude-approx
correction: true
ebn0_range: 7,19
steps: 8000
decay_steps: 8000
validate_ebn0: 11:13:1
