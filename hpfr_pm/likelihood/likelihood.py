"""A model with its data: the design, the parameters and the solver, in one record."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from hpfr_pm.design.design import Design, Dropped
from hpfr_pm.design.learning import learn_design
from hpfr_pm.errors import check_choice
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.specification import Specification
from hpfr_pm.symbolic import Array


@dataclass(frozen=True, eq=False)
class Likelihood:
    """All that is needed to evaluate, maximise or sample a model."""

    space: ParameterSpace
    solver: Solver

    @classmethod
    def build(
        cls,
        specification: Specification,
        data: Any,
        scope: Mapping[str, Any],
        dropped: Dropped | None = None,
    ) -> "Likelihood":
        """Learn a table's design. Formulas see the names in `scope`."""
        with single_threaded_blas():
            design = learn_design(specification, data, scope, dropped)
            space = ParameterSpace(design)
        approximation = specification.kernel and specification.approximation
        solver = Solver(
            space.form, approximation.anchors(design.rows.kernel) if approximation else None
        )
        solver.refuse_long(design.rows)
        return cls(space, solver)

    @property
    def design(self) -> Design:
        """The table and its matrices."""
        return self.space.design

    @property
    def specification(self) -> Specification:
        """What the user asked for."""
        return self.design.specification

    def changed(
        self, changes: Mapping[str, Any], data: Any = None, scope: Mapping[str, Any] | None = None
    ) -> "Likelihood":
        """Build the model again with other options, on its own rows unless given others."""
        for name in changes:
            check_choice("argument", name, [option.name for option in fields(Specification)])
        design = self.design
        specification = self.specification.changed(changes)
        # The names that the old formulas took from their caller keep their meaning.
        contexts = [formula.context for formula in design.formulas.values()]
        names = ChainMap(*contexts, scope or {})  # type: ignore[arg-type]
        if data is None:
            return self.build(specification, design.data, names, design.dropped)
        return self.build(specification, data, names)

    def on_subjects(self, keep: Array) -> "Likelihood":
        """Return the model on the subjects that a mask marks. Its parameters mean the same."""
        with single_threaded_blas():
            return replace(self, space=ParameterSpace(self.design.on_subjects(keep)))

    def with_responses(self, y: Array) -> "Likelihood":
        """Return the model with other responses, in its table's order."""
        with single_threaded_blas():
            return replace(self, space=ParameterSpace(self.design.with_responses(y)))

    def ordinary(self, y: Array) -> "Likelihood":
        """Return the model with other responses, none of them outlying or censored."""
        specification = self.specification.with_exact_readings()
        rows = replace(self.design.rows, side=0 * self.design.rows.side)
        design = replace(self.design, specification=specification, rows=rows)
        return replace(self, space=ParameterSpace(design.with_responses(y)))
