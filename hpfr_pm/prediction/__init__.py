"""Conditioning on a subject's rows, for parameter draws from either the MLE or the posterior."""
