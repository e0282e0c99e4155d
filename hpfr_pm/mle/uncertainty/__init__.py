"""The uncertainty of an estimate: standard errors, intervals and draws."""
