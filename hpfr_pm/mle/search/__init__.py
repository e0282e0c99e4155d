"""Choosing starts, so that the highest of several maxima is found."""
