"""The mathematics, in plain torch. Nothing here knows of kernels, options or a user's parts.

In the order of the paper's receiver:

    likelihood.py    log p(y | q1, q2) for each pair of tones
    somap.py         the soft mapper, from those and the decoder's beliefs to bit LLRs
    bcjr.py          the decoder of one convolutional code
    turbo.py         two of those, exchanging extrinsic information
    bicm_id.py       the loop between the soft mapper and the decoder

Beyond the paper, constellation.py has the likelihoods of signals other than FSK, sum_product.py
decodes LDPC codes, and tracking.py follows gains that have memory. For terminals that are not
aligned, waveforms.py has the signals, and tone_chain.py and propagation.py the receiver.
docs/theory.md has the same equations, typeset.
"""
