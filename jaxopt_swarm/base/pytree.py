"""Immutable records that JAX treats as pytrees."""

import dataclasses
import functools
import inspect
from collections.abc import Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

PyTree = Any


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that shapes the compiled program, so that a new value recompiles."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
class Record:
    """A frozen, keyword-only dataclass whose fields are leaves unless declared `static`."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        own = vars(cls)
        _mark_static_fields(cls)
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False, init="__init__" not in own)(cls)
        _register(cls)

    def __eq__(self, other: object) -> bool:
        mine, structure = jax.tree.flatten(self)
        theirs, other_structure = jax.tree.flatten(other)
        return structure == other_structure and all(  # type: ignore[operator]
            a is b or (not is_traced((a, b)) and np.array_equal(a, b))
            for a, b in zip(mine, theirs, strict=True)
        )

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def _set(self, **values: Any) -> None:
        """Fill fields during construction."""
        vars(self).update(values)


def _mark_static_fields(cls: type[Record]) -> None:
    """Decide which of a subclass's fields are static.

    An inherited field that gets a new default, annotated or not, stays static or traced as it was.
    A new field whose default is a bool or a string is static, since JAX cannot trace those values.
    """
    annotations = dict(inspect.get_annotations(cls))
    for name, field in getattr(cls, "__dataclass_fields__", {}).items():
        value = vars(cls).get(name, field)
        # `__dataclass_fields__` also lists ClassVars, which `dataclasses.fields` leaves out.
        inherited = field in dataclasses.fields(cls)
        if inherited and not isinstance(value, dataclasses.Field | property):
            annotations.setdefault(name, field.type)
            setattr(cls, name, dataclasses.field(default=value, metadata=field.metadata))
    for name in annotations:
        if isinstance(vars(cls).get(name), bool | str) and "ClassVar" not in str(annotations[name]):
            setattr(cls, name, static(default=vars(cls)[name]))
    cls.__annotations__ = annotations


def _register(cls: type[Record]) -> None:
    # The fields are read at first use, because cloudpickle rebuilds a class empty and fills it in
    # only after this has run.
    @functools.cache
    def names() -> tuple[list[str], list[str]]:
        fields = dataclasses.fields(cls)
        fixed = [field.name for field in fields if field.metadata.get("static")]
        return fixed, [field.name for field in fields if field.name not in fixed]

    def flatten(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
        values, (fixed, traced) = vars(record), names()
        return [values[name] for name in traced], tuple(values[name] for name in fixed)

    def flatten_with_keys(record: Record) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children, settings = flatten(record)
        keys = map(jax.tree_util.GetAttrKey, names()[1])
        return list(zip(keys, children, strict=True)), settings

    def unflatten(settings: tuple[Any, ...], children: Iterable[Any]) -> Record:
        # JAX rebuilds pytrees around gradients and placeholders, which must skip validation.
        record, (fixed, traced) = object.__new__(cls), names()
        vars(record).update(zip([*fixed, *traced], [*settings, *children], strict=True))
        return record

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is under a JAX transformation, so that its value is unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
