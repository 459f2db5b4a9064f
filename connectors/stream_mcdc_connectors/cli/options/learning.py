"""The options that say how a new stream model learns."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

from stream_mcdc_connectors.cli.options.single import Clusters, HalfLife, Method, RefitEvery, Seed, given


def _parse_half_life(text: str | None) -> int | str | None:
    """A duration stays text, which the model reads."""
    if text is None:
        return None
    try:
        count = int(text)
    except ValueError:
        if text[:1].isdigit() and text[-1].isalpha():
            return text
    else:
        if count >= 0:
            return count
    raise typer.BadParameter(
        f"{text!r} is neither a number of records nor a duration such as 6h.", param_hint="--half-life"
    )


@dataclass(frozen=True)
class Learning:
    """How a new stream model learns."""

    clusters: Clusters = None
    half_life: HalfLife = None
    time_field: Annotated[
        str | None,
        typer.Option(
            "--time-field",
            metavar="COLUMN",
            help="Column with each record's time, for a --half-life that is a duration. It is not clustered.",
        ),
    ] = None
    refit_every: RefitEvery = None
    no_drift_refit: Annotated[
        bool, typer.Option("--no-drift-refit", help="Do not re-fit in full when the data changes.")
    ] = False
    method: Method = None
    seed: Seed = None

    def settings(self) -> dict[str, Any]:
        """Keyword arguments for `StreamMCDC`: only those that the user set."""
        periods = given(half_life=_parse_half_life(self.half_life), refit_every=self.refit_every)
        return {name: period or None for name, period in periods.items()} | given(
            n_clusters=self.clusters,
            time_field=self.time_field,
            refit_on_drift=False if self.no_drift_refit else None,
            refit_method=self.method,
            seed=self.seed,
        )
