"""Inspecting a user's model: its variables, its identity, and habits that spoil its answer."""
