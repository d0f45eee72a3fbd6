"""The measurements behind the commands."""
