"""Exact steps in a basis. `costs` estimates which is the quickest."""
