"""Give the API reference each constructor as Python sees it.

Some, such as that of HPFR, are completed at import, and so cannot be read from the source.
"""

import inspect

import griffe


class Constructors(griffe.Extension):
    """Replace the parameters read from a class's source by those that it has when imported."""

    def on_class(self, *, cls, **_):
        if cls.parent.is_module and "__init__" in cls.members:
            written = cls.members["__init__"].parameters
            real = inspect.signature(griffe.dynamic_import(cls.path).__init__).parameters
            cls.members["__init__"].parameters = griffe.Parameters(
                *(written[name] if name in written else _added(real[name]) for name in real)
            )


def _added(parameter):
    default = None if parameter.default is parameter.empty else repr(parameter.default)
    kind = griffe.ParameterKind[parameter.kind.name.lower()]
    return griffe.Parameter(parameter.name, kind=kind, default=default)
