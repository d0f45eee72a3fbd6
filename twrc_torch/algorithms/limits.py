"""Constants that every back end shares."""

# Messages inside the iterative loop saturate here, at a probability of 1e-13. The kernels need a
# bound to work on float32 probabilities; plain torch uses the same one, so that both agree.
LLR_LIMIT = 30.0

# Stands in for an infinite LLR, whose differences and gradients would be NaN.
CERTAIN = 1e6

# A frame has converged once every message bit has an LLR as large as SURE_LLR. In an error floor
# it may then be sure of a neighbouring codeword, which later iterations would mend: to stop there
# adds up to 40% to the FER, and to stop at FLOOR_LLR about 1%. Frames of LONG_K bits or more meet
# their floor only below an FER of 1e-4, and so stop at SURE_LLR.
SURE_LLR, FLOOR_LLR, LONG_K = 14.0, 26.0, 1024

# The chain of unaligned terminals costs ten times a decoder, so it runs once in so many iterations.
CHAIN_PERIOD = 2

# An iteration's weights: of the demapper, both decoders' extrinsics, their damping, the feedback.
WEIGHTS = 5

# An LDPC decoder holds the sum of the messages that reach a bit to this, so that float32 has room
# for it beside the channel's. A bit whose LLR is smaller than UNDECIDED satisfies no check.
SUM_LIMIT, UNDECIDED = 56.0, 1e-4
