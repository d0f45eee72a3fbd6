"""The radio front end, `twrc decode` and `twrc generate`."""
