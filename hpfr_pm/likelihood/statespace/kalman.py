"""The old home of `compiled.kalman`."""

from hpfr_pm.compiled.kalman import Steps, factorise, smooth, sweep

__all__ = ["Steps", "factorise", "smooth", "sweep"]
