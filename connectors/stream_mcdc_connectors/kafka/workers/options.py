"""The settings that `run`, `learn` and `label` share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.kafka.client.topics import check_names
from stream_mcdc_connectors.kafka.clock import CONNECT_SECONDS, OUTAGE_SECONDS
from stream_mcdc_connectors.kafka.decoding.decoder import Decode
from stream_mcdc_connectors.kafka.scoring.pipeline import Pipeline

if TYPE_CHECKING:
    from river import base

MAX_PORT = 65535


def names(given: str | Sequence[str]) -> list[str]:
    """One name or several, as a list without repeats."""
    return [given] if isinstance(given, str) else list(dict.fromkeys(given))


def check_seconds(name: str, seconds: float) -> None:
    if not (isinstance(seconds, int | float) and 0 < seconds < math.inf):
        raise InputError(f"{name} must be a number of seconds above 0, not {seconds!r}.")


@dataclass
class Options:
    """See `Connector`."""

    topics: str | Sequence[str]
    _: KW_ONLY
    brokers: str | None = None
    config: Mapping[str, Any] | None = field(default=None, repr=False)
    config_file: str | Path | None = None
    schema_registry: str | None = field(default=None, repr=False)
    validate_json: bool = False
    plain_text: bool = False
    decoder: Decode | None = None
    pipeline: "base.Transformer | None" = None
    dead_letter: str | None = None
    group: str | None = None
    start: Literal["earliest", "latest"] = "earliest"
    allow_gaps: bool = False
    skip_unreadable: bool = False
    forward_tombstones: bool = False
    at_least_once: bool = False
    exit_at_end: bool = False
    commit_interval: float = 0.1
    connect_timeout: float = CONNECT_SECONDS
    outage_timeout: float = OUTAGE_SECONDS
    metrics_port: int | None = None
    metrics_host: str = "127.0.0.1"


def check(options: Options, written: Sequence[str]) -> None:
    """Refuse what cannot work, before anything is touched. `written` are the topics to write to."""
    check_names(names(options.topics), written)
    if options.start not in ("earliest", "latest"):
        raise InputError(f"start must be 'earliest' or 'latest', not {options.start!r}.")
    if options.decoder is not None and not callable(options.decoder):
        raise InputError("The decoder must be a function from a message's bytes to a dict.")
    if options.decoder is not None and options.schema_registry:
        raise InputError("Pass a decoder or a Schema Registry, not both.")
    if options.plain_text and (options.decoder is not None or options.schema_registry):
        raise InputError(
            "--plain-text says how to read the messages. Leave out --decoder and --schema-registry."
        )
    if options.pipeline is not None:
        Pipeline(options.pipeline)
    if options.metrics_port is not None and options.metrics_port not in range(MAX_PORT + 1):
        raise InputError(f"metrics_port must be from 0 to {MAX_PORT}, not {options.metrics_port!r}.")
    for name in ("commit_interval", "connect_timeout", "outage_timeout"):
        check_seconds(name, getattr(options, name))
