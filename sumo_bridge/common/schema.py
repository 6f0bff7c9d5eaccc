"""Checking a TOML document against a pydantic model, with messages that name the key and the fix."""

import json
from collections.abc import Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from sumo_bridge.common.errors import InputError, suggest

T = TypeVar("T", bound=BaseModel)
MAX_PROBLEMS = 10


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_wrong_type(cls, value: Any, info: ValidationInfo) -> Any:
        """Refuse values that pydantic would silently convert, such as true to 1, or "3.800" in a file to 3.8."""
        wanted = _plain_types(cls.model_fields[str(info.field_name)].annotation)
        refused = (bool, str) if info.context else bool
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, refused) and wanted & {int, float} and str not in wanted:
                raise ValueError(f"{json.dumps(item)} is not a number; write digits, without quotes")
            if wanted == {bool} and not isinstance(item, bool):
                raise ValueError(f"{item!r} is not true or false")
        return value


class Document(Table):
    """The top level of a TOML file. A file without a `version` key is version 1."""

    version: int = 1

    @field_validator("version")
    @classmethod
    def _check_version(cls, version: int) -> int:
        if version != 1:
            raise ValueError(f"this release reads version 1, not {version}; upgrade sumo-bridge")
        return version


def validated(model: type[T], data: Mapping[str, Any], source: object, from_file: bool = False) -> T:
    """Build the model, or raise one error that lists the problems."""
    try:
        return model.model_validate(data, context=from_file)
    except ValidationError as error:
        problems = error.errors()
        # A misspelt key is reported as both unknown and missing. Keep only "unknown", which suggests the right key.
        misspelt = {problem["loc"][:-1] for problem in problems if problem["type"] == "extra_forbidden"}
        problems = [p for p in problems if p["type"] != "missing" or p["loc"][:-1] not in misspelt]
        raise InputError("\n".join(f"{source}: {_describe(model, p)}" for p in problems[:MAX_PROBLEMS])) from None


def _plain_types(annotation: Any) -> set[Any]:
    """The plain types inside an annotation such as `list[float] | None`."""
    if inner := get_args(annotation):
        return set().union(*map(_plain_types, inner))
    return {annotation} if isinstance(annotation, type) else set()


def table_in(annotation: Any) -> type[BaseModel] | None:
    """The model inside an annotation such as `list[Ramp] | None`."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(table_in, get_args(annotation))), None)


def _describe(model: type[BaseModel], problem: Any) -> str:
    path = problem["loc"]
    place = "".join(f", entry {part + 1}, " if isinstance(part, int) else f".{part}" for part in path)
    place = place.replace(", .", ", ").replace(", , ", ", ").strip("., ")
    if problem["type"] == "extra_forbidden":
        for part in path[:-1]:
            if part in model.model_fields:
                model = table_in(model.model_fields[part].annotation) or model
        return f"{place}: unknown key. {suggest(str(path[-1]), model.model_fields)}"
    if problem["type"] == "missing":
        return f"{place}: this key is required. Add it."
    if problem["type"] in ("model_type", "dict_type"):
        return f"{place}: this must be a table with keys, but it is {str(problem['input'])[:60]!r}."
    if problem["type"] == "too_long":
        limits = problem["ctx"]
        return (
            f"{place}: {limits['actual_length']:,} entries are over the limit of {limits['max_length']:,}. Give fewer."
        )
    if problem["type"] == "value_error":
        return f"{place}{': ' if place else ''}{problem['ctx']['error']}."
    return f"{place}: {problem['msg'][0].lower()}{problem['msg'][1:]}, but it is {str(problem['input'])[:60]!r}."
