"""From a file and flags to a validated job, and back."""

import copy
import os
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from pydantic import BaseModel, ValidationError

from hpcfit.errors import InputError, suggestion
from hpcfit.io.cell_models import names_a_file
from hpcfit.service.jobs.job import FURTHER_PATH, MODEL_KEYS, PATH_KEYS, RESOURCE_TABLES, Job
from hpcfit.text_files import read_toml

Settings = TypeVar("Settings", bound=BaseModel)


def load_job(source: Path, overrides: Mapping[str, Any], where: str | None = None) -> Job:
    """`source` is a job file or a recording, and `overrides` are keyed as "table.key"."""
    return validated(Job, job_data(source, overrides), where or str(source))


def job_data(source: Path, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Paths in a file are relative to it, and those in `overrides` to the working directory."""
    if source.suffix.lower() == ".toml":
        data = with_absolute_paths(read_toml(source), source.parent)
    else:
        data = {"recording": {"path": str(source)}}
    return with_absolute_paths(with_overrides(data, overrides, str(source)), Path.cwd())


def with_overrides(
    data: dict[str, Any], overrides: Mapping[str, Any], where: str
) -> dict[str, Any]:
    data = copy.deepcopy(data)
    for key, value in overrides.items():
        *tables, last = key.split(".")
        table = data
        for name in tables:
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                raise InputError(f"{where}: {key}: '{name}' is not a table")
        table[last] = os.fspath(value) if isinstance(value, os.PathLike) else copy.deepcopy(value)
    return data


def with_absolute_paths(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    paths = {key: absolute(text, folder) for key, text in paths_in(data).items()}
    return with_overrides(data, paths, "")


def paths_in(data: Mapping[str, Any]) -> dict[str, str]:
    texts = {key: text for key, text in flatten(data) if isinstance(text, str)}
    models = (key for key in MODEL_KEYS if names_a_file(texts.get(key, "")))
    keys = (*PATH_KEYS, *filter(FURTHER_PATH.fullmatch, texts), *models)
    return {key: texts[key] for key in keys if key in texts}


def absolute(text: str, folder: Path) -> str:
    if "\0" in text or any("\ud800" <= character <= "\udfff" for character in text):
        raise InputError(f"{text!r}: this name is not valid text; rename the file")
    return str((folder / (Path(text).expanduser() if text.startswith("~/") else text)).absolute())


def validated(schema: type[Settings], data: Mapping[str, Any], where: str) -> Settings:
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        problems = error.errors()
    # A misspelt key also makes the right one missing; the spelling is the cause.
    problem = min(problems, key=lambda p: p["type"] != "extra_forbidden")
    location = problem["loc"]
    if problem["type"] == "extra_forbidden":
        cause = f"unknown key; {_hint(schema, location)}"
    elif problem["type"] == "missing":
        cause = "this key is needed"
    else:
        # Each alternative of a union reports for itself, under a label that is not a key.
        alternatives = [p for p in problems if p["loc"][:-1] == location[:-1] and _is_label(p)]
        location = location[:-1] if _is_label(problem) else location
        messages = [p["msg"] for p in (alternatives if _is_label(problem) else [problem])]
        cause = ", or ".join(
            m.removeprefix("Value error, ").removeprefix("Input ") for m in messages
        )
        if not isinstance(problem["input"], dict):
            cause += f" (got {problem['input']!r:.60})"
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location)
    raise InputError(": ".join(filter(None, [where, key.lstrip("."), cause])))


def _is_label(problem: Any) -> bool:
    return len(problem["loc"]) > 1 and str(problem["loc"][-1]).startswith(
        ("bool", "literal[", "function-", "constrained-")
    )


def _keys(schema: type[BaseModel]) -> Iterator[tuple[str, ...]]:
    def tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            yield annotation
        for argument in typing.get_args(annotation):
            yield from tables_in(argument)

    for name, field in schema.model_fields.items():
        yield (name,)
        for table in tables_in(field.annotation):
            yield from ((name, *key) for key in _keys(table))


def _hint(schema: type[BaseModel], location: tuple[int | str, ...]) -> str:
    *table, word = (part for part in location if isinstance(part, str))
    if table[:1] == ["further"]:
        del table[1]  # the label
        return suggestion(word, [key[-1] for key in _keys(schema) if list(key[:-1]) == table])
    keys = list(_keys(schema))
    if elsewhere := [".".join(key) for key in keys if key[-1] == word]:
        return f"did you mean '{elsewhere[0]}'?"
    return suggestion(word, [key[-1] for key in keys if list(key[:-1]) == table])


def flatten(data: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in data.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def to_toml(settings: BaseModel) -> str:
    return tomli_w.dumps(settings.model_dump(mode="json", exclude_none=True))


def changed_settings(old: Job, new: Job) -> list[str]:
    """Those that would alter the result, each as "key: old -> new"."""
    before, after = (
        dict(flatten(job.model_dump(mode="json", exclude=set(RESOURCE_TABLES))))
        for job in (old, new)
    )
    movable = {*PATH_KEYS, *(paths_in(before).keys() & paths_in(after).keys())}
    return [
        f"{key}: {before.get(key, 'unset')} -> {after.get(key, 'unset')}".replace("None", "unset")
        for key in before | after
        if key not in (*movable, "defaults") and before.get(key) != after.get(key)
    ]
