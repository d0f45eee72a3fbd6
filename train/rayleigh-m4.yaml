# From scratch on the paper's channel with no CSI, where the analytic receiver is optimal.
order: 4
csi: none
ebn0_range: 8,20
steps: 6000
decay_steps: 6000
validate_ebn0: 13:14:0.5
