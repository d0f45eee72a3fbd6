"""Options for Python calls, YAML files and flags, and the parts that they build."""
