"""Compiled building blocks, and the sweep that is built from them."""
