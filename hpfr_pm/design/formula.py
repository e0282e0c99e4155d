"""Reading a formula: its sides, its terms, and what each name in it stands for.

formulaic splits the text and multiplies out the terms. It never sees a factor's code, which it
would evaluate with `eval`: each factor is handed to it as a placeholder, `_0`, `_1` and so on.
"""

import ast
import builtins
import importlib
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any

import formulaic
import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Factor

from hpfr_pm.design import advice
from hpfr_pm.design.expression import KNOWN, Expression, Memory, as_python_reads, run
from hpfr_pm.errors import DataError, warn

#: What messages call a formula's left side. Each other formula goes by the name of its option.
RESPONSE = "the response"
#: What they call its right side.
MEAN = "the formula"
#: The most columns of a design. A fit's time grows with their cube, and takes minutes here.
MOST_COLUMNS = 2500
#: The key of a scope's storage.sandbox.Sandbox. Like its other names, it survives replace().
SANDBOX = "<sandbox>"
#: A caller's list of up to this many items is a constant, such as knots. A longer one is data.
_LONGEST_CONSTANT = 100
#: The built-in functions of Python that a formula may use.
_BUILTINS = "abs", "float", "int", "len", "list", "max", "min", "range", "round", "str"
#: What may stand between factors: an operator, a bracket or a number.
_SYMBOLS = re.compile(r"[-+*/:^]+|in|[][()]|[0-9.]+")
_PARSER = DefaultFormulaParser()


@dataclass
class Formula:
    """One side of a formula, parsed, with the columns and outside names that it reads.

    Attributes
    ----------
    text : str
    argument : str
        What a message calls it: "the response", "the formula", or the name of its option.
    context : dict
        The caller's functions and constants that it uses.
    factors : dict
        Its factors, by label.
    terms : formulaic.Formula
        Its terms, as products of those labels.
    doubts : list of str
        The warnings to give each time that it is used.
    """

    text: str
    argument: str
    context: dict[str, Any] = field(default_factory=dict)
    factors: dict[str, Expression] = field(default_factory=dict)
    terms: Any = None
    doubts: list[str] = field(default_factory=list)

    @cached_property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        names = (name for factor in self.factors.values() for name in factor.inputs.values())
        return list(dict.fromkeys(names))

    @cached_property
    def categories(self) -> set[str]:
        """The columns that stand alone inside C()."""
        found = set()
        for factor in self.factors.values():
            for call in factor.calls("C"):
                match call.args:
                    case [ast.Name(id=key), *_] if key in factor.inputs:
                        found.add(factor.inputs[key])
        return found

    @cached_property
    def bare_columns(self) -> set[str]:
        """The columns that are factors as they stand, with no function around them."""
        bare = (factor for factor in self.factors.values() if isinstance(factor.tree, ast.Name))
        return {name for factor in bare for name in factor.inputs.values()}

    def sandbox(self, text: str) -> Any:
        """Return the sandbox, if this formula or factor came from a file."""
        sandbox = self.context.get(SANDBOX)
        return sandbox if sandbox and sandbox.owns(text) else None

    def value(self, factor: Expression, node: ast.expr, columns: Any, memory: Memory) -> Any:
        """Evaluate a factor's tree, or a part of it."""
        if isinstance(node, ast.Name) and node.id in columns:
            return columns[node.id]
        sandbox = self.sandbox(factor.source)
        if sandbox:
            return sandbox.run(node, columns, memory)
        known = vars(builtins) | self.context | KNOWN
        return run(node, columns, {name: known[name] for name in factor.outside}, memory)

    def __str__(self) -> str:
        own = self.text.removeprefix("0 + ") if self.argument == RESPONSE else self.text
        return f"{self.argument} {own.strip()!r}"

    def __getstate__(self) -> dict[str, Any]:
        # A module does not pickle, but its name does.
        modules = {
            alias: value.__name__
            for alias, value in self.context.items()
            if isinstance(value, ModuleType)
        }
        return {**vars(self), "context": self.context | modules, "modules": list(modules)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for alias in state.pop("modules"):
            state["context"][alias] = importlib.import_module(state["context"][alias])
        vars(self).update(state)


def split(formula: Any) -> tuple[str, str]:
    """Split a formula into its response and its right-hand side."""
    with suppress(FormulaicError):
        for token in tokenize(formula if isinstance(formula, str) else ""):
            if token.kind.value == "operator" and "~" in token.token:
                tilde = formula.index("~", token.source_start)
                if formula[:tilde].strip():
                    return formula[:tilde], formula[tilde + 1 :]
    raise DataError(f'formula={formula!r} needs a response and a mean, as in "weight ~ Time".')


def parse(text: Any, argument: str, available: Sequence[Any], scope: Mapping[str, Any]) -> Formula:
    """Parse a right-hand side. A name is a column first, then a transform, then the caller's."""
    if not isinstance(text, str):
        raise DataError(f'{argument}={text!r} must be a formula, such as "1 + Time", or None.')
    formula = Formula(text.strip().removeprefix("~"), argument)
    if SANDBOX in scope:
        formula.context[SANDBOX] = scope[SANDBOX]
    names = tuple(name for name in available if isinstance(name, str))
    try:
        if formula.sandbox(formula.text):  # The sandbox must see every step, so no cache is used.
            _find_terms(formula, names)
        else:
            formula = replace(_cached(formula.text, argument, names), context=formula.context)
    except (DataError, Warning):
        raise
    except Exception as error:  # formulaic and Python's parser let many kinds through.
        raise DataError(advice.unreadable(formula, error, available)) from error
    for doubt in formula.doubts:
        warn(doubt)
    for factor in formula.factors.values():
        _resolve_names(formula, factor, available, scope)
    return formula


def _resolve_names(
    formula: Formula, factor: Expression, available: Sequence[Any], scope: Mapping[str, Any]
) -> None:
    """Find what each of a factor's names stands for, and keep the caller's in the context."""
    sandbox = formula.sandbox(factor.source)
    if sandbox:
        sandbox.allow_factor(factor)
        scope = sandbox.constants
    advice.refuse_misspelt_columns(formula, factor, available)
    for name, called in factor.outside.items():
        if name in KNOWN or (sandbox and name in sandbox.modules):
            continue
        value = scope.get(name)
        if callable(value) or (_is_constant(value) and not called):
            formula.context[name] = value.copy() if isinstance(value, list | np.ndarray) else value
        elif name not in _BUILTINS:
            advice.refuse_unknown(formula, factor, name, available)


def _is_constant(value: Any) -> bool:
    """Say whether a value of the caller's may stand in a formula. Data must come from the table."""
    if isinstance(value, list | tuple | np.ndarray):
        return len(np.atleast_1d(value)) <= _LONGEST_CONSTANT
    return isinstance(value, ModuleType) or np.isscalar(value)


@lru_cache(maxsize=128)
def _cached(text: str, argument: str, names: tuple[str, ...]) -> Formula:
    """Read a text once: selection and cross-validation give the same few again and again."""
    formula = Formula(text, argument)
    _find_terms(formula, names)
    return formula


def _find_terms(formula: Formula, names: Sequence[str]) -> None:
    """Fill in a formula's terms, and the factors that are left in them."""
    sandbox = formula.sandbox(formula.text)
    if sandbox:
        sandbox.allow_text(formula.text)
    tokens = list(tokenize(formula.text))
    advice.refuse_other_syntax(formula.text, tokens)
    if formula.argument == RESPONSE:
        advice.refuse_arithmetic(formula.text.removeprefix("0 + "), saved=bool(sandbox))

    words, factors = _with_placeholders(tokens, names)
    if sandbox:
        sandbox.allow_symbols(sum(len(word) for word in words if not word.startswith("_")))
    try:
        tree = _PARSER.get_ast(" ".join(words))
    except FormulaicError as error:
        reason = str(error).partition("\n")[0]
        reason = re.sub(r"\b_(\d+)", lambda place: factors[int(place[1])].label, reason)
        raise ValueError(reason) from None
    formula.terms = formulaic.Formula(list(_multiply_out(formula, tree, factors)))
    if any(not term.degree and str(term) != "1" for term in formula.terms):
        raise ValueError("a number other than 1 is no term")

    by_label = {factor.label: factor for factor in factors}
    if any(by_label[factor.label].inputs != factor.inputs for factor in factors):
        raise DataError(f"Two columns of {formula} share a name. Rename one.")
    for term in formula.terms:
        for factor in term.factors:
            if factor.eval_method.value == "lookup":
                formula.factors[factor.expr] = by_label[factor.expr]


def _with_placeholders(
    tokens: list[Any], names: Sequence[str]
) -> tuple[list[str], list[Expression]]:
    """Return a formula's words with `_0`, `_1` and so on for its factors, and those factors."""
    columns = {as_python_reads(name): name for name in names} | {name: name for name in names}
    words = []
    factors: list[Expression] = []
    for token in tokens:
        if token.kind.value in ("name", "python"):
            words.append(f"_{len(factors)}")
            factors.append(Expression(token.token, token.kind.value == "python", columns))
        elif _SYMBOLS.fullmatch(token.token):
            words.append(token.token.replace("in", "%in%"))
        else:
            raise ValueError(f"{token.token} is out of place")
    return words, factors


def _multiply_out(formula: Formula, tree: Any, factors: list[Expression]) -> Any:
    """Apply the operators one at a time, so that each is looked at before it is applied.

    A long sum is a deep tree, so it is walked with a stack and not by recursion.
    """
    waiting = [tree]
    order = []
    while waiting:
        node = waiting.pop()
        order.append(node)
        waiting += getattr(node, "args", ())

    sandbox = formula.sandbox(formula.text)
    done: list[Any] = []
    for node in reversed(order):
        if isinstance(node, ASTNode):
            operands = [done.pop() for _ in node.args][::-1]
            if sandbox:
                sandbox.allow_terms(formula.text, node.operator.symbol, operands)
            formula.doubts += advice.lost_power(formula, node.operator.symbol, operands)
            done.append(node.operator.to_terms(*operands))
        elif node.token.startswith("_"):
            label = factors[int(node.token[1:])].label
            done.append(Factor(label, eval_method="lookup").to_terms())
        else:
            done.append(Factor(node.token, eval_method="literal", token=node).to_terms())
    return done.pop()
