"""The `twrc` command: thin wrappers around the Python API."""
