"""`python -m twrc_torch` is the `twrc` command; torchrun starts it this way."""

import sys

from twrc_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
