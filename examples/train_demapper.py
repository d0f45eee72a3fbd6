"""Train a small likelihood for burst interference, and evaluate it beside the analytic one."""

from twrc_torch import ber_sweep, train

channel = {"order": 4, "burst_probability": 0.1}
model = train(**channel, hidden=32, steps=300, learning_rate=0.01, validate_ebn0=16)

for name, demapper in (("analytic", None), ("learned", model)):
    ((_, counts),) = ber_sweep(**channel, demapper=demapper, ebn0=16, max_frames=64).curve()
    print(f"{name}: {counts.frame_errors} of {counts.frames} frames wrong")
