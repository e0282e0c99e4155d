"""Climbing from one start to the maximum near it."""
