"""Compiled scalar code and small dense matrices. It knows nothing about wireless. Internal."""
