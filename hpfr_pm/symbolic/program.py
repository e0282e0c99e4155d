"""Translate small PyTensor graphs to straight-line NumPy, with no C or Numba compiler.

PyTensor's own Python linker spends several microseconds a node on checks, and on PyTensor 2 it
runs a product of three operands element by element. Here a node is one NumPy call. An elementwise
graph on scalars also runs on arrays, so its gradient holds every entry's derivative.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from scipy import special

Array: TypeAlias = NDArray[Any]
Tensor: TypeAlias = Any
Compiled: TypeAlias = Callable[..., tuple[Any, ...]]

_TEMPLATES = {
    "Sub": "{0} - {1}",
    "Sqr": "{0} * {0}",
    "Reciprocal": "1.0 / {0}",
    "Switch": "np.where({0}, {1}, {2})",
    "Clip": "np.clip({0}, {1}, {2})",
    "Softplus": "np.logaddexp(0.0, {0})",
    "TriGamma": "special.zeta(2.0, {0})",
    "PolyGamma": "special.polygamma(int({0}), {1})",
}
_ONE = "1.0"


class _Product(NamedTuple):
    """A value as (parameters only) × (data), so that chain-rule factors cost one array pass."""

    small: str = _ONE
    large: str = _ONE


def translate(
    data: Sequence[Tensor],
    parameters: Sequence[Tensor],
    outputs: Sequence[Tensor],
    literal: bool = False,
) -> Compiled:
    """Write a function of `(*data, *parameters)`. If `literal`, each Op runs its own code."""
    program = _Program(literal)
    names = [f"x{index}" for index in range(len(data) + len(parameters))]
    for index, (variable, name) in enumerate(zip([*data, *parameters], names, strict=True)):
        program.values[variable] = _Product(large=name) if index < len(data) else _Product(name)
    for node in toposort(outputs, blockers=[*data, *parameters]):
        program.add(node)
    return program.finish(names, [program.name(output) for output in outputs])


class _Program:
    def __init__(self, literal: bool) -> None:
        self.literal = literal
        self.values: dict[Tensor, _Product] = {}
        self.lines: dict[str, str] = {}  # keyed by expression, which merges repeated ones
        self.scope: dict[str, Any] = {"np": np, "special": special, "inf": np.inf, "nan": np.nan}

    def emit(self, expression: str) -> str:
        return self.lines.setdefault(expression, f"v{len(self.lines)}")

    def bind(self, value: Any) -> str:
        for name, known in self.scope.items():
            if known is value:
                return name
        self.scope[name := f"c{len(self.scope)}"] = value
        return name

    def value(self, variable: Tensor) -> _Product:
        if variable not in self.values:
            assert isinstance(variable, Constant), f"{variable} is not an input"
            constant = variable.data
            real = np.ndim(constant) == 0 and isinstance(constant, np.ndarray | np.number)
            real = real and constant.dtype != bool
            self.values[variable] = _Product(repr(float(constant)) if real else self.bind(constant))
        return self.values[variable]

    def name(self, variable: Tensor) -> str:
        return self.times(*self.value(variable))

    def times(self, left: str, right: str) -> str:
        if _ONE in (left, right):
            return right if left == _ONE else left
        return self.emit("{} * {}".format(*sorted((left, right))))

    def over(self, top: str, bottom: str) -> str:
        return top if bottom == _ONE else self.emit(f"np.divide({top}, {bottom})")

    def add(self, node: Any) -> None:
        if isinstance(node.op, Elemwise) and len(node.outputs) == 1 and not self.literal:
            self.values[node.outputs[0]] = self.elementwise(node)
            return
        call = self.emit(f"{self.bind(performer(node))}({', '.join(map(self.name, node.inputs))})")
        for index, output in enumerate(node.outputs):
            self.values[output] = self.classed(self.emit(f"{call}[{index}]"), node)

    def classed(self, name: str, node: Any) -> _Product:
        small = all(self.value(variable).large == _ONE for variable in node.inputs)
        return _Product(name) if small else _Product(large=name)

    def elementwise(self, node: Any) -> _Product:
        scalar, output = node.op.scalar_op, node.outputs[0]
        kind = type(scalar).__name__
        parts = [self.value(variable) for variable in node.inputs]
        if kind == "Second" and output.ndim == 0:
            return parts[1]
        # A truth value must become a number: NumPy's sum of two is their "or".
        widened = output.dtype.startswith("float") and node.inputs[0].dtype != "bool"
        if kind == "Identity" or (kind == "Cast" and widened):
            return parts[0]
        if kind == "Pow" and parts[1] == _Product():
            return parts[0]
        if kind == "TrueDiv":
            return _Product(*map(self.over, *parts))
        if kind in ("Mul", "Neg"):
            product = _Product("-1.0" if kind == "Neg" else _ONE)
            for part in parts:
                product = _Product(*map(self.times, product, part))
            return product
        if kind == "Add" and len({part.large for part in parts}) == 1:
            return _Product(self.emit(" + ".join(part.small for part in parts)), parts[0].large)
        names = [self.name(variable) for variable in node.inputs]
        if kind == "Add":
            expression = " + ".join(names)
        elif kind == "Second":
            expression = "np.broadcast_arrays({}, {})[1]".format(*names)
        elif kind == "Cast":
            dtype = "float64" if output.dtype.startswith("float") else output.dtype
            expression = f"np.asarray({names[0]}).astype({dtype!r})"
        elif kind in _TEMPLATES:
            expression = _TEMPLATES[kind].format(*names)
        else:
            expression = f"{self.bind(_ufunc(scalar))}({', '.join(names)})"
        return self.classed(self.emit(expression), node)

    def finish(self, arguments: list[str], results: list[str]) -> Compiled:
        live, body = set(results), [f"return ({', '.join(results)},)"]
        for expression, name in reversed(self.lines.items()):
            if name in live:
                # Freeing each array after its last use keeps the work inside the cache.
                last_used = sorted(set(re.findall(r"\bv\d+", expression)) - live)
                live.update(last_used)
                body += [f"del {', '.join(last_used)}"] if last_used else []
                body.append(f"{name} = {expression}")
        source = "\n        ".join(["    with np.errstate(all='ignore'):", *reversed(body)])
        exec(f"def run({', '.join(arguments)}):\n{source}", self.scope)
        return self.scope["run"]


def _ufunc(scalar: Any) -> Callable[..., Any]:
    spec = getattr(scalar, "nfunc_spec", None)
    if spec is None:
        return np.vectorize(scalar.impl, otypes=[float])
    module, _, name = spec[0].rpartition(".")
    return getattr(special if module == "scipy.special" else np, name)


def performer(node: Any, typed: bool = True) -> Callable[..., list[Any]]:
    """Run an Op through its own Python implementation. If `typed`, inputs get its dtypes."""
    types = [getattr(variable.type, "dtype", None) if typed else None for variable in node.inputs]

    def perform(*values: Any) -> list[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        inputs = [np.asarray(v, t) if t else v for v, t in zip(values, types, strict=True)]
        node.op.perform(node, inputs, storage)
        return [cell[0] for cell in storage]

    return perform
