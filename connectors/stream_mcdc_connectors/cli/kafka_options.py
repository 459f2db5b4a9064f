"""Options of the commands that talk to Kafka."""

import importlib
import logging
import runpy
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.cli.options import given


def seconds(flag: str, help_text: str, default: str) -> Any:
    return typer.Option(flag, min=0.001, metavar="SECONDS", help=help_text, show_default=default)


def topic(flag: str, help_text: str) -> Any:
    return typer.Option(flag, metavar="TOPIC", help=help_text)


AtLeastOnce = Annotated[
    bool, typer.Option("--at-least-once", help="Use no transactions; a crash may then repeat labels.")
]
AllowGaps = Annotated[
    bool, typer.Option("--allow-gaps", help="Go on when offsets have expired or a topic was recreated.")
]
ExitAtEnd = Annotated[
    bool, typer.Option("--exit-at-end", help="Stop at the end of what the input holds now.")
]


def imported(flag: str, reference: str) -> Any:
    """The object that MODULE:NAME or FILE.py:NAME means. The current folder is searched last."""
    source, _, name = reference.rpartition(":")
    if not (source and name):
        raise InputError(f"{flag} takes MODULE:NAME or FILE.py:NAME, not {reference!r}.")
    sys.path.append(str(Path.cwd()))
    try:
        if source.endswith(".py"):
            # Its classes are saved by name, which must not depend on where the file lies.
            found = runpy.run_path(source, run_name=Path(source).stem)
        else:
            found = vars(importlib.import_module(source))
    except Exception as error:
        raise InputError(f"{flag}: cannot import {source}: {type(error).__name__}: {error}") from None
    if name not in found:
        raise InputError(f"{flag}: {source} has no {name!r}.")
    return found[name]


@dataclass(frozen=True)
class Connection:
    """How to reach the cluster."""

    brokers: Annotated[
        str | None,
        typer.Option("-b", "--brokers", metavar="HOST:PORT", help="Kafka brokers, separated by commas."),
    ] = None
    config: Annotated[
        list[str] | None,
        typer.Option(
            "-X",
            "--config",
            metavar="NAME=VALUE",
            help="A librdkafka or schema.registry.* setting. Repeat it for more. Keep secrets in the file "
            "below or in variables such as STREAM_MCDC_KAFKA_SASL_PASSWORD.",
        ),
    ] = None
    config_file: Annotated[
        Path | None, typer.Option("--config-file", metavar="PATH", help="A properties file of such settings.")
    ] = None
    oauth_token: Annotated[
        str | None,
        typer.Option(
            "--oauth-token",
            metavar="MODULE:NAME",
            help="Your function that returns an OAUTHBEARER token and its expiry, as Amazon MSK needs.",
        ),
    ] = None
    connect_timeout: Annotated[
        float | None, seconds("--connect-timeout", "Wait for the cluster at the start.", "10")
    ] = None
    outage_timeout: Annotated[
        float | None,
        seconds("--outage-timeout", "Wait for the cluster later on, and for the registry.", "300"),
    ] = None

    def settings(self) -> dict[str, Any]:
        """Keyword arguments for `Connector` or `ClientSettings`."""
        from stream_mcdc_connectors.kafka.client.settings import parse_flags

        config: dict[str, Any] = parse_flags(self.config or ())
        if self.oauth_token:
            config["oauth_cb"] = imported("--oauth-token", self.oauth_token)
        return given(brokers=self.brokers, config=config, config_file=self.config_file)

    def timeouts(self) -> dict[str, Any]:
        """Keyword arguments for `Connector` or `Brokers`."""
        return given(connect_timeout=self.connect_timeout, outage_timeout=self.outage_timeout)


@dataclass(frozen=True)
class Decoding:
    """How a message becomes a record, if it is not plain JSON."""

    schema_registry: Annotated[
        str | None,
        typer.Option(
            "--schema-registry",
            metavar="URL",
            help="Read Avro, Protobuf and JSON Schema through this registry.",
        ),
    ] = None
    decoder: Annotated[
        str | None,
        typer.Option(
            "--decoder", metavar="MODULE:NAME", help="Your function from a message's bytes to a dict."
        ),
    ] = None

    def settings(self) -> dict[str, Any]:
        decoder = imported("--decoder", self.decoder) if self.decoder else None
        return given(schema_registry=self.schema_registry, decoder=decoder)


@dataclass(frozen=True)
class Operation:
    """What every Kafka worker can be told."""

    pipeline: Annotated[
        str | None,
        typer.Option("--pipeline", metavar="MODULE:NAME", help="Your River transformers, before the model."),
    ] = None
    dead_letter: Annotated[
        str | None, topic("--dead-letter", "Where unusable messages go; else they are counted and logged.")
    ] = None
    group: Annotated[
        str | None,
        typer.Option("--group", metavar="NAME", help="Consumer group.", show_default="stream-mcdc-TOPIC"),
    ] = None
    start: Annotated[
        Literal["earliest", "latest"], typer.Option("--start", help="Where to begin if no offset is saved.")
    ] = "earliest"
    allow_gaps: AllowGaps = False
    skip_unreadable: Annotated[
        bool, typer.Option("--skip-unreadable", help="Go on even if no message in a topic can be read.")
    ] = False
    plain_text: Annotated[
        bool, typer.Option("--plain-text", help="Read each message as a line of a log, not as JSON.")
    ] = False
    validate_json: Annotated[
        bool, typer.Option("--validate-json", help="Set aside JSON that breaks its schema in the registry.")
    ] = False
    forward_tombstones: Annotated[
        bool, typer.Option("--forward-tombstones", help="Pass tombstones on to the output, under their key.")
    ] = False
    at_least_once: AtLeastOnce = False
    exit_at_end: ExitAtEnd = False
    commit_interval: Annotated[float | None, seconds("--commit-interval", "Time between writes.", "0.1")] = (
        None
    )
    metrics_port: Annotated[
        int | None,
        typer.Option(
            "--metrics-port", metavar="PORT", help="Serve /metrics for Prometheus, /healthz and /readyz."
        ),
    ] = None
    metrics_host: Annotated[
        str | None,
        typer.Option("--metrics-host", metavar="HOST", help="Where to serve them.", show_default="127.0.0.1"),
    ] = None

    def settings(self) -> dict[str, Any]:
        pipeline = imported("--pipeline", self.pipeline) if self.pipeline else None
        return given(**vars(self) | {"pipeline": pipeline})


@dataclass(frozen=True)
class Logging:
    log_format: Annotated[
        Literal["json", "text"] | None,
        typer.Option("--log-format", help="Format of the log.", show_default="text on a terminal, else json"),
    ] = None
    log_level: Annotated[
        Literal["debug", "info", "warning"], typer.Option("--log-level", help="Least level to log.")
    ] = "info"

    @contextmanager
    def to_standard_error(self) -> Iterator[None]:
        """Send the connector's log, and Python's warnings as part of it, to standard error."""
        import warnings

        from stream_mcdc_connectors.kafka.logs import LOGGER, Formatter, warn

        as_json = self.log_format == "json" if self.log_format else not sys.stderr.isatty()
        handler, level_before = logging.StreamHandler(sys.stderr), LOGGER.level
        handler.setFormatter(Formatter(as_json=as_json))
        LOGGER.addHandler(handler)
        LOGGER.setLevel(self.log_level.upper())
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: warn("model_warning", str(message))
                yield
        finally:
            LOGGER.removeHandler(handler)
            LOGGER.setLevel(level_before)
