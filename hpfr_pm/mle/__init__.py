"""Maximum likelihood by ECME, and the information at the maximum."""
