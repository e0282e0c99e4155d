"""The `Method` of outlying readings, which puts this folder's parts together.

Read them in this order: `flips`, `likeliest`, `branches`, `derivatives` and `components`.
"""

from dataclasses import dataclass

from hpfr_pm.observation.outlying.branches import (
    Branches,
    Enumeration,
    choose_rows,
    in_stack_order,
)
from hpfr_pm.observation.outlying.components import components
from hpfr_pm.observation.outlying.derivatives import derivatives
from hpfr_pm.observation.stack import (
    Effort,
    ResidualInformation,
    Stack,
    StackDerivatives,
    TailParameters,
)
from hpfr_pm.symbolic import Array


@dataclass(frozen=True)
class OutlyingSum:
    """The sum over the sets of outlying rows, and which of its parameters are free."""

    free_share: bool
    free_inflation: bool

    adapt = staticmethod(choose_rows)
    components = staticmethod(components)

    def entries(self, n_censored: int) -> int:
        """Return 0, because no row is censored."""
        return 0

    def evaluate(
        self, stack: Stack, tails: TailParameters, choices: list[Enumeration], order: int
    ) -> tuple[Array, StackDerivatives | None]:
        """Return the log-likelihoods, with derivatives up to `order`."""
        logliks = []
        parts = []
        for group in choices:
            branches = Branches(stack, tails, group)
            logliks.append(branches.loglik)
            if order:
                parts.append(derivatives(branches, order))
        return in_stack_order(choices, logliks), self._joined(choices, parts) if order else None

    def _joined(self, groups: list[Enumeration], parts: list[StackDerivatives]) -> StackDerivatives:
        def join(name: str, records: list) -> Array:
            return in_stack_order(groups, [getattr(record, name) for record in records])

        information = None
        if parts[0].information is not None:
            both = [part.information for part in parts]
            information = ResidualInformation(join("observed", both), join("complete", both))
        return StackDerivatives(
            sigma=join("sigma", parts),
            noise=join("noise", parts),
            residual=join("residual", parts),
            shape=join("shape", parts),
            observation=join("observation", parts)[:, [self.free_share, self.free_inflation]],
            weight=join("weight", parts),
            information=information,
        )


def probabilities(stack: Stack, tails: TailParameters) -> Array:
    """Return each row's chance of being outlying, given all its subject's rows."""
    groups = choose_rows(stack, tails, Effort.FULL)
    parts = []
    for group in groups:
        branches = Branches(stack, tails, group)
        parts.append(branches.outlier_probability(branches.p))
    return in_stack_order(groups, parts)
