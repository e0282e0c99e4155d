"""A subject's curve given its responses, in the PyMC model, with gradients.

Each function turns standard normal numbers z into a draw from a conditional normal law. PyTensor's
own Cholesky factor would be called once a subject, and the calls would take nearly all the time.

Subjects lie end to end in every array. A triangle is packed: row i starts at i (i + 1) / 2. A name
such as `by_root` is the derivative of the model's log-probability in `root`. A matrix that is not
positive definite gives NaN, so that a sampler steps back.
"""

import numpy as np

from hpfr_pm.compiled.jit import inlined
from hpfr_pm.symbolic import Array


@inlined
def _start(row: int) -> int:
    """Return where a row of a packed triangle starts. That is the size of the rows above it."""
    return row * (row + 1) // 2


@inlined
def _factorise(root: Array, n: int) -> None:
    """Overwrite a packed matrix M with its Cholesky factor L."""
    for i in range(n):
        for j in range(i + 1):
            rest = root[_start(i) + j]
            for k in range(j):
                rest -= root[_start(i) + k] * root[_start(j) + k]
            root[_start(i) + j] = np.sqrt(rest) if i == j else rest / root[_start(j) + j]


@inlined
def _factorise_backward(root: Array, by_root: Array, n: int) -> None:
    """Overwrite derivatives in L with those in M, by the steps of `_factorise` in reverse."""
    for i in range(n - 1, -1, -1):
        for j in range(i, -1, -1):
            by_rest = by_root[_start(i) + j] / root[_start(j) + j]
            if i == j:
                by_rest /= 2
            else:
                by_root[_start(j) + j] -= by_rest * root[_start(i) + j]
            by_root[_start(i) + j] = by_rest
            for k in range(j):
                by_root[_start(i) + k] -= by_rest * root[_start(j) + k]
                by_root[_start(j) + k] -= by_rest * root[_start(i) + k]


@inlined
def _solve(root: Array, x: Array, n: int) -> None:
    """Overwrite the first n entries of x with L⁻¹x."""
    for i in range(n):
        for j in range(i):
            x[i] -= root[_start(i) + j] * x[j]
        x[i] /= root[_start(i) + i]


@inlined
def _solve_transposed(root: Array, x: Array, n: int) -> None:
    """Overwrite the first n entries of x with L′⁻¹x."""
    for i in range(n - 1, -1, -1):
        x[i] /= root[_start(i) + i]
        for j in range(i):
            x[j] -= root[_start(i) + j] * x[i]


def dense_curve(packed: Array, given: Array, sizes: Array) -> tuple[Array, ...]:
    """Draw τ at new rows given the residuals e. Return it, then L and x for the gradient.

    `sizes` has a row (observed rows, new rows) for each subject. `packed` holds the covariance of
    (e, τ), and `given` holds (e, z). With the Cholesky factor L in blocks, (e, τ) = Lx for a
    standard normal x. So x₁ = L₁₁⁻¹e is known, x₂ = z, and τ = L₂₁x₁ + L₂₂z.
    """
    roots = packed.copy()
    normals = given.copy()
    curve = np.zeros(sizes[:, 1].sum())
    at = 0  # the subject's place in `packed`
    row = 0  # in `given`
    new = 0  # in `curve`
    for subject in range(len(sizes)):
        n = sizes[subject, 0]
        size = n + sizes[subject, 1]
        root = roots[at:]
        x = normals[row:]
        _factorise(root, size)
        _solve(root, x, n)
        for i in range(n, size):
            for j in range(i + 1):
                curve[new] += root[_start(i) + j] * x[j]
            new += 1
        at += _start(size)
        row += size
    return curve, roots, normals


def dense_curve_gradient(
    by_curve: Array, roots: Array, normals: Array, sizes: Array
) -> tuple[Array, ...]:
    """Return the derivatives in `packed` and `given`.

    With g the derivative in τ, that in z is L₂₂′g, and that in e is h = L₁₁′⁻¹L₂₁′g. That in L is
    the lower triangle of (−h, g) x′.
    """
    by_packed = np.empty(len(roots))
    by_given = np.zeros(len(normals))
    at = 0
    row = 0
    new = 0
    for subject in range(len(sizes)):
        n = sizes[subject, 0]
        size = n + sizes[subject, 1]
        root = roots[at:]
        x = normals[row:]
        by_root = by_packed[at:]
        by_x = by_given[row:]
        for i in range(n, size):
            for j in range(i + 1):
                by_x[j] += by_curve[new] * root[_start(i) + j]
                by_root[_start(i) + j] = by_curve[new] * x[j]
            new += 1
        _solve_transposed(root, by_x, n)
        for i in range(n):
            for j in range(i + 1):
                by_root[_start(i) + j] = -by_x[i] * x[j]
        _factorise_backward(root, by_root, size)
        at += _start(size)
        row += size
    return by_packed, by_given


def effects(factor: Array, residual: Array, normal: Array, counts: Array) -> tuple[Array, ...]:
    """Draw the effects u in e = Vu + ε, given e. Return them, then L and a for the gradient.

    Both u and ε are standard normal, so the caller divides V and e by the noise's sd. Given e, u
    has the precision K = I + V′V = LL′ and the mean K⁻¹V′e. So u = L′⁻¹(a + z) with a = L⁻¹V′e.
    `normal` holds z, a row for each subject, and `counts` each subject's number of rows.
    """
    rank = factor.shape[1]
    drawn = np.empty(normal.shape)
    roots = np.zeros((len(counts), _start(rank)))
    solved = np.zeros(normal.shape)
    row = 0
    for subject in range(len(counts)):
        root = roots[subject]
        a = solved[subject]
        for _ in range(counts[subject]):
            for i in range(rank):
                a[i] += factor[row, i] * residual[row]
                for j in range(i + 1):
                    root[_start(i) + j] += factor[row, i] * factor[row, j]
            row += 1
        for i in range(rank):
            root[_start(i) + i] += 1
        _factorise(root, rank)
        _solve(root, a, rank)
        for i in range(rank):
            drawn[subject, i] = a[i] + normal[subject, i]
        _solve_transposed(root, drawn[subject], rank)
    return drawn, roots, solved


def effects_gradient(
    by_drawn: Array,
    roots: Array,
    solved: Array,
    drawn: Array,
    factor: Array,
    residual: Array,
    counts: Array,
) -> tuple[Array, ...]:
    """Return the derivatives in V, e and z.

    With g the derivative in u, that in z is s = L⁻¹g, and that in V′e is h = L′⁻¹s. That in L is
    the lower triangle of −us′ − ha′.
    """
    rank = factor.shape[1]
    by_factor = np.zeros(factor.shape)
    by_residual = np.zeros(len(residual))
    by_normal = by_drawn.copy()
    by_root = np.empty(_start(rank))
    h = np.empty(rank)
    row = 0
    for subject in range(len(counts)):
        root = roots[subject]
        s = by_normal[subject]
        _solve(root, s, rank)
        for i in range(rank):
            h[i] = s[i]
        _solve_transposed(root, h, rank)
        for i in range(rank):
            for j in range(i + 1):
                by_root[_start(i) + j] = -drawn[subject, i] * s[j] - h[i] * solved[subject, j]
        _factorise_backward(root, by_root, rank)
        for _ in range(counts[subject]):
            for i in range(rank):
                by_residual[row] += h[i] * factor[row, i]
                by_factor[row, i] += h[i] * residual[row]
                for j in range(i + 1):
                    by_factor[row, i] += by_root[_start(i) + j] * factor[row, j]
                    by_factor[row, j] += by_root[_start(i) + j] * factor[row, i]
            row += 1
    return by_factor, by_residual, by_normal
