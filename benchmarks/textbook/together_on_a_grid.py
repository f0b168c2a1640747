"""Condensates, walls and targets that hold the field, beside limits and constraints."""
