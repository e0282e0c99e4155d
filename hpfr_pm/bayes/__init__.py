"""Priors, the PyMC model and sampling. Importing any module here may load PyMC."""
