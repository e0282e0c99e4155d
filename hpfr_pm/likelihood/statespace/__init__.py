"""The exact solver for kernels that are state-space models, linear in a subject's rows."""
