"""Mend what griffe, which reads the source for the API reference, would show wrongly."""

import inspect
import re

import griffe

#: The head of an entry under Parameters: one name or several, and perhaps a type.
HEAD = re.compile(r"^(\*{0,2}\w+(?:, \*{0,2}\w+)*)(?: : (.*))?$", flags=re.M)


class AsImported(griffe.Extension):
    """Show what Python has after the import, where the source alone says otherwise."""

    def on_class(self, *, cls, **_):
        """Take a constructor's real parameters: those of HPFR are completed at import."""
        if cls.parent.is_module and "__init__" in cls.members:
            written = cls.members["__init__"].parameters
            real = inspect.signature(griffe.dynamic_import(cls.path).__init__).parameters
            cls.members["__init__"].parameters = griffe.Parameters(
                *(written[name] if name in written else _added(real[name]) for name in real)
            )

    def on_package(self, *, pkg, **_):
        """Let an exported function hide the module that has its name."""
        for package in pkg.modules.values():
            for name in () if package.is_alias else package.exports or ():
                module = package.members[name]
                if not module.is_alias and module.is_module and name in module.members:
                    package.members[name] = module.members[name]
                    package.members[name].parent = package


class AsWritten(griffe.Extension):
    """Keep each entry under Parameters whole, with the type that its docstring gives it.

    Griffe would repeat a shared entry for each of its names, all with the first one's type.
    """

    def on_object(self, *, obj, **_):
        for section in obj.docstring.parsed if obj.docstring else ():
            if section.kind is griffe.DocstringSectionKind.parameters:
                found = HEAD.findall(obj.docstring.value.partition("Parameters\n-")[2])
                heads = {names.split(",")[0]: (names, kind) for names, kind in reversed(found)}
                section.value = [one for one in section.value if one.name in heads]
                for entry in section.value:
                    entry.name, entry.annotation = heads[entry.name]
                    entry.value = None  # the signature shows the defaults


def _added(parameter):
    default = None if parameter.default is parameter.empty else repr(parameter.default)
    kind = griffe.ParameterKind[parameter.kind.name.lower()]
    return griffe.Parameter(parameter.name, kind=kind, default=default)
