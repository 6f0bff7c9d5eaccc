"""Checking a TOML document against a pydantic model, with messages that name the key and the fix."""

import json
from collections.abc import Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from sumo_bridge.common.errors import InputError, suggest

T = TypeVar("T", bound=BaseModel)
MAX_PROBLEMS = 10
MOST_QUOTED = 60  # Characters of a wrong value.


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_wrong_type(cls, value: Any, info: ValidationInfo) -> Any:
        """Refuse values that pydantic would silently convert, such as true to 1, or "3.800" in a file to 3.8."""
        wanted = _plain_types(cls.model_fields[str(info.field_name)].annotation)
        wants_number = wanted & {int, float} and str not in wanted
        from_file = info.context
        refused = (bool, str) if from_file else bool  # On the command line, a number is text.
        items = value if isinstance(value, list) else [value]
        for item in items:
            if wants_number and isinstance(item, refused):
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
        problems = _without_misspelt_as_missing(error.errors())
        lines = [f"{source}: {_describe(model, problem)}" for problem in problems[:MAX_PROBLEMS]]
        raise InputError("\n".join(lines)) from None


def _without_misspelt_as_missing(problems: list[Any]) -> list[Any]:
    """A misspelt key is reported as both unknown and missing. Keep only "unknown", which suggests the right key."""
    tables = {problem["loc"][:-1] for problem in problems if problem["type"] == "extra_forbidden"}
    return [problem for problem in problems if problem["type"] != "missing" or problem["loc"][:-1] not in tables]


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
    """One of pydantic's problems, as its place in the document and what is wrong there."""
    place = "".join(f", entry {part + 1}, " if isinstance(part, int) else f".{part}" for part in problem["loc"])
    place = place.replace(", .", ", ").replace(", , ", ", ").strip("., ")
    reason = _reason(model, problem)
    return f"{place}: {reason}" if place else reason


def _reason(model: type[BaseModel], problem: Any) -> str:
    given = str(problem["input"])[:MOST_QUOTED]
    details = problem.get("ctx")
    match problem["type"]:
        case "extra_forbidden":
            *tables, key = problem["loc"]
            for name in tables:
                if name in model.model_fields:
                    model = table_in(model.model_fields[name].annotation) or model
            return f"unknown key. {suggest(str(key), model.model_fields)}"
        case "missing":
            return "this key is required. Add it."
        case "model_type" | "dict_type":
            return f"this must be a table with keys, but it is {given!r}."
        case "too_long":
            return f"{details['actual_length']:,} entries are over the limit of {details['max_length']:,}. Give fewer."
        case "value_error":
            return f"{details['error']}."
    message = problem["msg"]
    return f"{message[0].lower()}{message[1:]}, but it is {given!r}."
