"""The model that clusters the nodes' readings within each hardware class."""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from stream_mcdc.errors import MCDCWarning
from stream_mcdc.limits import MAX_COMBINATIONS
from stream_mcdc_connectors.files.names import matching
from stream_mcdc_connectors.nodes.reports import PREFIX, Record, as_number

HARDWARE_FIELD = f"{PREFIX}.hardware"

# A few rows never differ significantly. So with a given number of clusters, a small fleet is weighted up to
# this many nodes.
_FEW_NODES = 16
BY_COLUMN = ("categorical", "numeric", "bins", "ordinal", "sets", "text", "feature_weights")
_FROM_THE_FIT = (*BY_COLUMN, "ignore_case")


@contextmanager
def expecting_no_structure() -> Iterator[None]:
    """Hide the warning that a fit found one cluster, which is normal for equal nodes."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no cluster structure", MCDCWarning)
        yield


def checked_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Refuse bad settings now, though the model is made only once a report has readings."""
    if settings.keys() - {"ignore_case"}:
        from stream_mcdc import StreamMCDC

        StreamMCDC(**settings)
    return settings


def _for_columns(settings: Mapping[str, Any], columns: Collection[str]) -> dict[str, Any]:
    """The settings with each typed name replaced by the columns that it means."""
    found = dict(settings)
    for key in BY_COLUMN:
        typed = found.pop(key, None) or ()
        meant = {column: name for name in typed for column in matching(name, columns)}
        if meant and isinstance(typed, Mapping):
            found[key] = {column: typed[name] for column, name in meant.items()}
        elif meant:
            found[key] = list(meant)
    return found


def start(records: Sequence[Record], settings: Mapping[str, Any], *, is_inventory: bool) -> Any:
    """A model of the nodes' latest readings. `settings` are for MCDC if `is_inventory`, else StreamMCDC."""
    columns = dict.fromkeys(name for record in records for name in record)
    how = _for_columns(settings, columns)
    n_classes = len({record.get(HARDWARE_FIELD) for record in records})
    is_default = "paper" not in (how.get("method"), how.get("refit_method")) and not how.get("aggregator")
    # Where a model cannot keep classes apart, a cluster that spans two still gives a group in each.
    if HARDWARE_FIELD in columns and is_default and n_classes <= MAX_COMBINATIONS:
        how["keep_apart"] = [HARDWARE_FIELD]
    weight = 1.0
    if how.get("n_clusters"):
        weight = max(1.0, _FEW_NODES / len(records))
    else:
        # A model would take the few numbers of a small fleet for categories.
        declared = {
            name for key in ("categorical", "bins", "ordinal", "sets", "text") for name in how.get(key, ())
        }
        numeric = (name for name in columns if name not in declared and is_measured(records, name))
        how["numeric"] = list(dict.fromkeys([*how.get("numeric", ()), *numeric]))
    if is_inventory:
        from stream_mcdc.batch.config import Config
        from stream_mcdc.batch.model import BatchModel

        how["survey_weights"] = False
        with expecting_no_structure():
            return BatchModel.fit(list(records), Config(**how), [weight] * len(records))
    from stream_mcdc import StreamMCDC

    model = StreamMCDC(**how)
    model.learn_many(list(records), [weight] * len(records))
    model.refit()
    return model


def learn(model: Any, records: Sequence[Record], moment: float) -> None:
    """The mini-batch is ended, so that a new hardware class has its cluster at once."""
    model.learn_many(list(records), t=[moment] * len(records))
    model.flush()


def is_measured(records: Sequence[Record], name: str) -> bool:
    values = [record[name] for record in records if name in record]
    return 2 * sum(as_number(value) is not None for value in values) > len(values)


def go_live(model: Any, settings: Mapping[str, Any]) -> Any:
    """An inventory's model as one that goes on learning. Its clusters keep their ids."""
    if hasattr(model, "learn_one"):
        return model
    from stream_mcdc import StreamMCDC

    return StreamMCDC.from_batch(
        model, **{key: settings[key] for key in settings if key not in _FROM_THE_FIT}
    )


def clusters_of(model: Any, records: Sequence[Record]) -> list[int]:
    predict = model.predict_many if hasattr(model, "learn_one") else model.predict
    return list(predict(list(records)).tolist()) if records else []
