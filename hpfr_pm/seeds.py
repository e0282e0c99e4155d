"""One kind of seed for everything that is random."""

from typing import TypeAlias

import numpy as np

from hpfr_pm.errors import DataError

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


def entropy(seed: Seed) -> int:
    """Turn any seed into one number, from which separate streams are made."""
    try:
        return int(np.random.default_rng(seed).integers(2**63))
    except (TypeError, ValueError) as error:
        raise DataError(f"seed={seed!r} must be a whole number from 0, or a Generator.") from error
