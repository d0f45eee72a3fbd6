"""Measuring a link: error counts, rates, EXIT charts, designs, the paper's figures and `doctor`."""
