"""Fill the page's template from a model's descriptions."""

from typing import Any

import jinja2

from stream_mcdc.layout import nesting
from stream_mcdc.layout.features import by_weight
from stream_mcdc.layout.levels import LEVEL_NOTES, level_figures
from stream_mcdc.layout.palette import assign_colours
from stream_mcdc.layout.shares import of_data, of_description
from stream_mcdc.layout.text import percent, seen, shown_text
from stream_mcdc_connectors.report import timeline, weights
from stream_mcdc_connectors.report.shares import share_table


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "text": shown_text,
        "percent": percent,
        "count": lambda number: f"{number:,.0f}",
        "by_weight": by_weight,
    }
    return environment


def render_report(
    model: Any,
    *,
    title: str = "Clusters",
    level: int | None = None,
    data: Any = None,
    sample_weight: Any = None,
) -> str:
    """Describe a model on one HTML page, which has no scripts and loads nothing.

    Parameters
    ----------
    model : MCDC or StreamMCDC
    title : str
    level : int, optional
        The level whose clusters are shown; 0 is the finest. By default, those that label records.
    data : data frame, array or list of dicts, optional
        For an `MCDC`: rows whose shares, means and medians are shown, as by `MCDC.profile`. This adds the
        rates of columns that were not clustered.
    sample_weight : array of shape (rows,), optional
        The weights of those rows.

    Returns
    -------
    str
    """
    labelling = model.describe()
    shown = labelling if level is None else model.describe(level)
    levels = [shown if i == shown["level"] else model.describe(i) for i in range(len(shown["level_sizes"]))]
    clusters = sorted(shown["clusters"], key=lambda cluster: (-cluster["share"], cluster["id"]))
    colours = assign_colours(cluster["id"] for cluster in clusters)
    # The history is that of the labelling clusters, whose ids mean nothing at another level.
    is_labelling = shown["level"] == labelling["level"]
    history_colours = colours if is_labelling else assign_colours(c["id"] for c in labelling["clusters"])
    events = labelling.get("events", [])
    figures = of_description(shown) if data is None else of_data(model, data, sample_weight, level)
    fit_headings, fit_rows = level_figures({**shown, "stability": None})  # that is shown beside each level
    return (
        _environment()
        .get_template("page.html")
        .render(
            title=title,
            model=shown,
            clusters=clusters,
            colours=colours,
            tiers=nesting.tiers(shown, levels, colours),
            weight_map=weights.weight_map(clusters, shown["features"]),
            profile_length=weights.profile_length(len(clusters)),
            stability=shown.get("stability"),
            fit_headings=fit_headings,
            fit_rows=fit_rows,
            level_notes=LEVEL_NOTES,
            shares=share_table(figures, clusters, shown["features"]),
            seen=seen,
            events=events,
            history=timeline.lay_out(labelling.get("timeline", []), events, history_colours),
            plot_width=timeline.WIDTH,
            plot_height=timeline.HEIGHT,
        )
    )
