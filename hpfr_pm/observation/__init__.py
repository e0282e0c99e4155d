"""Subjects that are weighted mixtures of ordinary ones: outlying and censored readings."""
