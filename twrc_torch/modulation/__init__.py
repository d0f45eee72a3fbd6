"""From message bits to FSK tones and waveforms."""
