"""Constants that every back end shares."""

# Messages inside the iterative loop saturate here, at a probability of 1e-13. The kernels need a
# bound to work on float32 probabilities; plain torch uses the same one, so that both agree.
LLR_LIMIT = 30.0

# Stands in for an infinite LLR, whose differences and gradients would be NaN.
CERTAIN = 1e6

# A frame has converged once every message bit has an LLR at least this large. At 10, early
# stopping would add some 5e-6 to the FER, which shows in an error floor.
SURE_LLR = 14.0

# An iteration's weights: of the demapper, both decoders' extrinsics, their damping, the feedback.
WEIGHTS = 5

# An LDPC decoder holds the sum of the messages that reach a bit to this, so that float32 has room
# for it beside the channel's. A bit whose LLR is smaller than UNDECIDED satisfies no check.
SUM_LIMIT, UNDECIDED = 56.0, 1e-4
