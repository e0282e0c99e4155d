"""Section 5 of Cao, Shi and Lee (arXiv:1705.05618), on simulated data."""
