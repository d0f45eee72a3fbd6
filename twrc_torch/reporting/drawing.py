"""Keeps a run's figures clear of the user's matplotlib settings."""

import contextlib
import importlib
import os
import sys
from collections.abc import Iterator


def load_matplotlib() -> None:
    """To be called before anything imports it.

    Jupyter passes MPLBACKEND to every command that it starts, and matplotlib refuses to be imported
    if that back end is not installed. Our figures need none.
    """
    if "matplotlib" in sys.modules or not os.environ.get("MPLBACKEND"):
        return
    backend = os.environ.pop("MPLBACKEND")
    try:
        matplotlib = importlib.import_module("matplotlib")
    finally:
        os.environ["MPLBACKEND"] = backend
    with contextlib.suppress(ValueError):
        matplotlib.rcParams["backend"] = backend


@contextlib.contextmanager
def default_style() -> Iterator[None]:
    """A matplotlibrc may ask for LaTeX or for fonts that this machine lacks."""
    load_matplotlib()
    import matplotlib.style

    with matplotlib.style.context("default"):
        yield
