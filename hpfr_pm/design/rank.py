"""Finding aliased columns, and a well-conditioned basis for the rest."""

import numpy as np
from scipy import linalg

from hpfr_pm.symbolic import Array

#: A column is aliased when the earlier ones leave less than this share of its norm.
_TOLERANCE = 1e-10


def triangle(matrix: Array) -> Array:
    """Return R of the QR decomposition, as a square matrix."""
    size = matrix.shape[1]
    result = np.zeros((size, size))
    if matrix.size:
        upper = np.linalg.qr(matrix, mode="r")
        result[: len(upper)] = upper
    return result


def independent(matrix: Array) -> Array:
    """Mark each column that is not a combination of those before it."""
    upper = triangle(matrix)
    norms = np.linalg.norm(upper, axis=0)
    keep = np.abs(np.diag(upper)) > _TOLERANCE * norms
    if keep.all():
        return keep
    # After the first aliased column R's diagonal misleads, so go on by Gram–Schmidt.
    basis, rank = np.eye(len(upper)), int(np.argmin(keep))
    for index in range(rank, len(upper)):
        rest = upper[:, index]
        for _ in range(2):
            rest = rest - (basis[:rank] @ rest) @ basis[:rank]
        keep[index] = np.linalg.norm(rest) > _TOLERANCE * norms[index]
        if keep[index]:
            basis[rank] = rest / np.linalg.norm(rest)
            rank += 1
    return keep


def null_space(matrix: Array) -> Array:
    """Return a column for each aliased one: the combination of columns that is always zero.

    Each is scaled so that its parts are about 1 in a typical row.
    """
    keep, upper = independent(matrix), triangle(matrix)
    sizes = np.linalg.norm(upper, axis=0)
    sizes = np.where(sizes > 0, sizes, np.sqrt(len(matrix)))
    result = np.eye(len(keep))[:, ~keep]
    if keep.any() and not keep.all():
        result[keep] = -np.linalg.lstsq((upper / sizes)[:, keep], (upper / sizes)[:, ~keep])[0]
    return result / sizes[:, None] * np.sqrt(len(matrix))


def whitener(matrix: Array) -> Array:
    """Return the triangular T for which `matrix @ T` has orthogonal columns of unit mean square."""
    upper = triangle(matrix)
    upper *= np.sign(np.diag(upper))[:, None]
    if not upper.size:
        return upper
    return linalg.solve_triangular(upper, np.eye(len(upper))) * np.sqrt(len(matrix))
