"""The exact solver for many short subjects: eight at a time, one in each vector lane.

The kernel still comes from the shared graph, so the compiled code knows nothing of the model,
and is compiled once for all.

Σ and its derivatives are held *folded*: entry [j, i] is that of rows i and (i + j) mod n, for
j ≤ n/2. That halves the kernel's work, and needs only a sliding view of the points.
"""

from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hpfr_pm.compiled import LANES, batched
from hpfr_pm.likelihood.blocks import Block, lanes
from hpfr_pm.likelihood.covariance import Covariance, Key, diagonal, keys, linked
from hpfr_pm.likelihood.dense import DenseFactorisation
from hpfr_pm.likelihood.score import FactorisingSolver
from hpfr_pm.likelihood.summaries import BlockSummaries, Curvature, MeanProducts, symmetric
from hpfr_pm.symbolic import Array


class BatchedSolver:
    """A `BlockSolver` for a block in which no subjects share a pattern."""

    def __init__(self, form: Covariance, block: Block) -> None:
        self.form = form
        subjects, n = block.rows.shape
        dealt = lanes(subjects)
        #: Each row's place in the table, (stacks, n, lanes).
        self.rows = block.rows[dealt].transpose(0, 2, 1).copy()
        points = block.points[:, dealt].transpose(0, 1, 3, 2)
        twice = np.ascontiguousarray(np.concatenate([points, points], axis=2))
        windows = sliding_window_view(twice, n, axis=2).swapaxes(3, 4)
        #: The points of row i, and of row i + j, for each entry [j, i] of a folded matrix.
        self.left = windows[:, :, :1]
        self.right = windows[:, :, : n // 2 + 1]

    def __call__(
        self, block: Block, psi: Array, columns: Array, order: int, weight: Array | None = None
    ) -> BlockSummaries:
        form = self.form
        stacks, n, _ = self.rows.shape
        subjects = len(block.subjects)
        names = keys(form, order)
        outputs = linked(form, order)(*self.left, *self.right, *psi)
        noise = diagonal(form, "noise", order, self.left[:, :, 0], psi)
        folded = np.empty((stacks, len(names), n // 2 + 1, n, LANES))
        for index, key in enumerate(names):
            folded[:, index] = outputs[index]
            if key in noise:
                folded[:, index, 0] += noise[key]
        by_noise = np.full(self.rows.shape, noise.get((form.noise_index,), 0.0))

        # In the results, first derivatives have their places in ψ, and second ones follow.
        n_first = form.size if order else 0
        pairs = [key for key in names if len(key) == 2]
        firsts = [form.noise_index, *(key[0] for key in names if len(key) == 1)] if order else []
        places = np.array([*firsts, *range(n_first, n_first + len(pairs))], dtype=np.int64)
        n_fisher = n_first if order == 2 else 0
        pivots = np.empty((stacks, n, LANES))
        white = np.empty((stacks * LANES, n, columns.shape[1] + n_first))
        traces = np.zeros((stacks, len(places), LANES))
        quadratics = np.zeros(traces.shape)
        fisher = np.empty((stacks, n_fisher, n_fisher, LANES))
        batched.summarise(
            folded, by_noise, places, self.rows, columns, pivots, white, traces, quadratics, fisher
        )

        def by_subject(values: Array) -> Array:
            """Turn (stacks, ..., lanes) into (subjects, ...)."""
            return np.moveaxis(values, -1, 1).reshape(-1, *values.shape[1:-1])[:subjects]

        logdet = np.log(pivots).sum(axis=1).ravel()[:subjects]
        if order == 0:
            return BlockSummaries(logdet, white[:subjects])
        traces = by_subject(traces)
        curvature = None
        if order == 2:
            weight = np.ones(subjects) if weight is None else weight
            second: dict[Key, Array] = dict(zip(pairs, traces[:, n_first:].T, strict=True))
            curvature = Curvature(
                fisher=np.tensordot(weight, by_subject(fisher), 1),
                trace=symmetric(second, weight, form.size),
                quadratic=dict(zip(pairs, by_subject(quadratics)[:, n_first:].T, strict=True)),
            )
        return BlockSummaries(logdet, white[:subjects], traces[:, :n_first], curvature)

    def mean_products(
        self, block: Block, psi: Array, columns: Array, order: int, weight: Array
    ) -> MeanProducts:
        """Leave it to the dense solver. With many columns, the factorisation is the least part."""
        dense = FactorisingSolver(self.form, partial(DenseFactorisation, self.form), False)
        return dense.mean_products(block, psi, columns, order, weight)
