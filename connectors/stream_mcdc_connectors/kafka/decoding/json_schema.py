"""JSON that names a JSON Schema. As with Confluent's Java client, it is validated only on request."""

import json
import re
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cache, partial
from typing import Any
from urllib.parse import urljoin

import msgspec

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.extras import require
from stream_mcdc_connectors.kafka.decoding.logical_types import as_connect_schema, by_connect_schema
from stream_mcdc_connectors.kafka.logs import warn


def reader(text: str, references: dict[str, str], *, validate: bool = False) -> Callable[[bytes], Any]:
    schema = json.loads(text)
    decimals = as_connect_schema(schema)
    validator = _validator(schema, references) if validate else None

    def read(payload: bytes) -> Any:
        try:
            record = by_connect_schema(msgspec.json.decode(payload), decimals)
        except msgspec.DecodeError as error:
            raise InputError(f"The message names a JSON Schema, and is not JSON: {error}") from None
        if validator and (problem := _first_error(validator, record)):
            raise InputError(f"The message breaks its JSON Schema at {problem.json_path}: {problem.message}")
        return record

    return read


def _first_error(validator: Any, record: Any) -> Any:
    try:
        return next(validator.iter_errors(record), None)
    except re.error as error:
        _warn_of_pattern(str(error.pattern))
        return None


@cache
def _warn_of_pattern(pattern: str) -> None:
    warn("pattern_skipped", f"Python cannot match the JSON Schema pattern {pattern!r}, so it is not checked.")


def _validator(schema: Any, references: dict[str, str]) -> Any:
    jsonschema = require("jsonschema", "avro", "Validating JSON")
    referencing = require("referencing.jsonschema", "avro", "Validating JSON")
    usual = jsonschema.validators.validator_for(schema, jsonschema.Draft7Validator)

    def multiple_of(validator: Any, step: Any, value: Any, _: Any) -> Iterator[Any]:
        # In binary floating point, 10.01 is no multiple of 0.01.
        if validator.is_type(value, "number") and Fraction(str(value)) % Fraction(str(step)):
            yield jsonschema.ValidationError(f"{value} is not a multiple of {step}")

    def pattern(validator: Any, expression: str, *rest: Any) -> Iterator[Any]:
        try:
            yield from usual.VALIDATORS["pattern"](validator, expression, *rest)
        except re.error:
            _warn_of_pattern(expression)

    resource = partial(referencing.Resource.from_contents, default_specification=referencing.DRAFT7)
    resources = {name: resource(json.loads(each)) for name, each in references.items()}
    # A `$ref` is resolved against the `$id` of the schema that it stands in.
    bases = {"", *(each.id() or "" for each in (resource(schema), *resources.values()))}
    named = [(urljoin(base, name), each) for base in bases for name, each in resources.items()]
    # Following a reference, jsonschema would go back to its own class for the `$schema` found there.
    for each in (schema, *(each.contents for each in resources.values())):
        if isinstance(each, dict):
            each.pop("$schema", None)
    extended = jsonschema.validators.extend(usual, {"multipleOf": multiple_of, "pattern": pattern})
    # With a registry of its own, the validator fetches no URL that a schema names.
    return extended(schema, registry=referencing.EMPTY_REGISTRY.with_resources(named))
