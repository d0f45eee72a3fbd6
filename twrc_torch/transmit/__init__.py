"""From message bits to tones and points."""
