"""The link, and what is measured on it: error counts, rates and EXIT curves."""
