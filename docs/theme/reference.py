"""Griffe extensions, which prepare what the reference shows."""

import dataclasses
import re

import griffe

from jaxopt_swarm import Algorithm


class AlgorithmSignatures(griffe.Extension):
    """Show each algorithm's options and defaults. Its constructor is not in the source."""

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        if not cls.path.startswith("jaxopt_swarm.algorithms.") or "__init__" in cls.members:
            return
        algorithm = griffe.dynamic_import(cls.path)
        if issubclass(algorithm, Algorithm):
            options = [griffe.Parameter("self"), *map(_option, dataclasses.fields(algorithm))]
            constructor = griffe.Function("__init__", parameters=griffe.Parameters(*options))
            cls.set_member("__init__", constructor)


def _option(field: dataclasses.Field) -> griffe.Parameter:
    default = None if field.default is dataclasses.MISSING else repr(field.default)
    return griffe.Parameter(field.name, kind=griffe.ParameterKind.keyword_only, default=default)


class SharedDescriptions(griffe.Extension):
    """Keep "lower, upper: ..." as one entry. Griffe reads what follows a plain space as a type."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"(?m)^ +\w+(, \w+)+:",
                lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"),
                obj.docstring.value,
            )
