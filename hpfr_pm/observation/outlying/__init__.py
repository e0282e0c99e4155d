"""Readings of which a random few have a far larger noise."""
