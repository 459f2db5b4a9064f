"""The user's function that fetches an OAUTHBEARER token, wrapped as librdkafka's `oauth_cb`."""

import inspect
from collections.abc import Callable
from typing import Any

from stream_mcdc_connectors.kafka.errors import KafkaConnectorError
from stream_mcdc_connectors.kafka.logs import warn

# AWS's signer for MSK gives the expiry in milliseconds. In seconds, this would be the year 5138.
_MILLISECONDS_FROM = 1e11


class TokenSource:
    """Calls `function` with `sasl.oauthbearer.config`, if it takes an argument. `latest` must stay secret."""

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise KafkaConnectorError("--oauth-token must name a function that returns (token, expiry).")
        self._function = function
        self._takes_config = bool(inspect.signature(function).parameters)
        self.latest = ""

    def fetch(self, config: str | None) -> tuple[Any, ...]:
        try:
            found = self._function(config) if self._takes_config else self._function()
        except Exception as error:
            raise KafkaConnectorError(f"The token function failed: {type(error).__name__}: {error}") from None
        match found:
            case [str() as token, int() | float() as expiry, *rest]:
                self.latest = token
                return token, expiry / 1000 if expiry >= _MILLISECONDS_FROM else float(expiry), *rest
        raise KafkaConnectorError("The token function must return the token and its expiry in epoch seconds.")

    def __call__(self, config: str | None) -> tuple[Any, ...]:
        """For the client, which asks from a thread of its own and tries again after a failure."""
        try:
            return self.fetch(config)
        except KafkaConnectorError as error:
            warn("token_failed", str(error))
            raise
