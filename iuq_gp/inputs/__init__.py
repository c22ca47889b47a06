"""Kinds of input, the families that are fitted to them, and the schemes that resample them.

Start with `model.py`, which says what every kind of input supplies.
"""
