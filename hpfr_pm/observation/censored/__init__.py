"""Readings of which some are known only to lie beyond a limit."""
