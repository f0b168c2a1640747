"""The entry that ``qutip.about()`` lists."""

__version__ = "0.3.0"


def version() -> tuple[str, str]:
    """Return the name and the version of this package."""
    return "qutip-tdoct", __version__
