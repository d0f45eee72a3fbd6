"""From message bits to tones, points and waveforms."""
