# From scratch, for carrier offsets of +0.25 and -0.25 tone spacings.
order: 4
csi: none
frequency_offset: 0.25,-0.25
hidden: 96
ebn0_range: 10,24
steps: 10000
decay_steps: 10000
validate_every: 500
validate_ebn0: 14:16:1
