"""Describing a scenario: its keys, units, fading and checks. Internal."""
