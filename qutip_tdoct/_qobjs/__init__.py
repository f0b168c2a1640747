"""Helpers for any Qobj, and all use of what is private to QuTiP."""
