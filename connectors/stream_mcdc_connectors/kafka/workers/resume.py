"""Where a learner starts: with which model, and from which offsets."""

import uuid
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from stream_mcdc import StreamMCDC
from stream_mcdc.encoding.settings import COLUMN_SETTINGS
from stream_mcdc_connectors.files.records.log_lines import MESSAGE, TIME
from stream_mcdc_connectors.files.records.picking import DETECT, WHOLE, Picker
from stream_mcdc_connectors.kafka.client.brokers import same_topic
from stream_mcdc_connectors.kafka.client.offsets import Marks, Partition
from stream_mcdc_connectors.kafka.client.reader import Reader
from stream_mcdc_connectors.kafka.client.topics import recreated
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError
from stream_mcdc_connectors.kafka.logs import log, warn
from stream_mcdc_connectors.kafka.scoring.checkpoint import Progress, TopicProgress
from stream_mcdc_connectors.kafka.scoring.pipeline import Pipeline
from stream_mcdc_connectors.kafka.workers.options import Options
from stream_mcdc_connectors.kafka.workers.snapshots import Snapshots

Saved = tuple[StreamMCDC, Progress]

_ID_DIGITS = 12


class RequestedSettings(NamedTuple):
    """What the user passed. The model counts only if none is saved; elsewhere None keeps what is saved."""

    model: StreamMCDC | None = None
    fields: Sequence[str] | None = None
    ignore: Sequence[str] | None = None
    records: str | None = None
    with_key: bool | None = None
    with_headers: Sequence[str] | None = None


def new_id() -> str:
    return uuid.uuid4().hex[:_ID_DIGITS]


def newest(saved: Saved | None, snapshots: Snapshots, *, topic_wins: bool = False) -> Saved | None:
    """The checkpoint if it continues the last snapshot, or else that snapshot: readers know its ids.

    A checkpoint of another model is an error, unless `topic_wins`.
    """
    data = snapshots.latest()
    if data is None:
        return saved
    model, progress = snapshots.open(data)
    if saved is not None and saved[1].model_id != progress.model_id and not topic_wins:
        raise KafkaConnectorError(
            f"The topic {snapshots.name!r} holds another model than the state directory does. Pass an empty "
            "--state to go on with the topic's model, or a new --snapshots topic to publish this one."
        )
    if saved is not None and saved[1].owner == progress.owner and saved[0].n_seen >= model.n_seen:
        return saved
    progress.owner = new_id()
    return model, progress


def model_to_use(saved: Saved | None, requested: RequestedSettings, options: Options, group: str) -> Saved:
    if saved is None:
        usual = StreamMCDC(background=True, text=(MESSAGE,) if options.plain_text else ())
        model = usual if requested.model is None else requested.model
        pipeline = None if options.pipeline is None else Pipeline(options.pipeline).saved()
        progress = Progress(model_id=new_id(), owner=new_id(), group=group, pipeline=pipeline)
        progress.columns = _column_names(model)
        if pipeline is None:
            progress.unflattened = _named_by(model, set(COLUMN_SETTINGS) - {"ignore"})
        # A pipeline refers to fields by names that cannot be looked up, and was written for whole messages.
        progress.records = None if pipeline is None else WHOLE
    else:
        model, progress = saved
        log("resumed_model", "Resuming the saved model.", model_records=model.n_seen)
        if requested.model is not None:
            _warn_of_other_settings(requested.model, model)
    fields = progress.fields if requested.fields is None else list(requested.fields)
    ignore = progress.ignore if requested.ignore is None else list(requested.ignore)
    if options.plain_text and TIME not in (*fields, *ignore, *progress.columns):
        ignore = [*ignore, TIME]
    if ({*fields}, {*ignore}) != ({*progress.fields}, {*progress.ignore}):
        progress.fields, progress.ignore = fields, ignore
        progress.exact_names, progress.wildcards = False, True
    if requested.with_key is not None:
        progress.with_key = requested.with_key
    if requested.with_headers is not None:
        progress.with_headers = list(filter(None, requested.with_headers))
    if requested.records is not None:
        _use_records(progress, requested.records, is_resumed=saved is not None and model.n_seen > 0)
    for topic, path in ({"*": progress.records} if progress.records else progress.detected).items():
        if description := Picker(path).description:
            log("records", description, topic=topic, path=path)
    return model, progress


def _use_records(progress: Progress, path: str, *, is_resumed: bool) -> None:
    new = None if path == DETECT else Picker(path).path
    earlier = {progress.records} if progress.records else {*progress.detected.values()}
    if is_resumed and new != progress.records and earlier != {new}:
        warn("records_changed", "The model was learned from other records, so its fields may now be missing.")
    progress.records = new


def _column_names(model: StreamMCDC) -> list[str]:
    features = model.describe()["features"] if model.cluster_ids else []
    names = [*features, *_named_by(model, (*COLUMN_SETTINGS, "time_field"))]
    return [name for name in dict.fromkeys(names) if isinstance(name, str)]


def _named_by(model: StreamMCDC, settings: Iterable[str]) -> list[str]:
    names: list[object] = []
    for setting in settings:
        value = model.settings[setting]
        names += [value] if isinstance(value, str) else value if isinstance(value, Iterable) else []
    return sorted({name for name in names if isinstance(name, str)})


def _warn_of_other_settings(given: StreamMCDC, saved: StreamMCDC) -> None:
    usual, kept = StreamMCDC().settings, saved.settings
    for name, value in given.settings.items():
        if value not in (usual[name], kept[name]):
            warn(
                "setting_ignored",
                f"The saved model keeps {name}={kept[name]!r}; only a new model would take {value!r}.",
                setting=name,
            )


def first_offsets(
    progress: Progress, reader: Reader, options: Options, *, labels: bool
) -> dict[Partition, Marks]:
    """For each partition, the next offset to learn, and the next to write if the group has none."""
    firsts, ends = reader.bounds(reader.partitions)
    learned, written = {}, {}
    new_group, progress.group = progress.group != reader.group, reader.group
    landmarks = {
        (name, index): landmark
        for name in reader.topics.keys() & progress.topics.keys()
        for index, landmark in enumerate(progress.topics[name].landmarks)
        if landmark
    }
    replaced = reader.replaced(landmarks)
    reader.landmarks = {
        key: at for key, at in landmarks.items() if key[0] not in replaced and not reader.topics[key[0]].id
    }
    for name, topic in reader.topics.items():
        known = progress.topics.get(name)
        if known is not None and (name in replaced or not same_topic(known.id, topic.id)):
            if not options.allow_gaps:
                raise recreated(name)
            warn("gap", f"The topic {name!r} was recreated; reading it from its beginning.", topic=name)
            known = TopicProgress(topic.id, [], [])
        for index in range(topic.n_partitions):
            key = name, index
            if known is not None and index < len(known.learned):
                learned[key], written[key] = known.learned[index], known.written[index]
            else:
                # A partition added to a known topic is read from its beginning, whatever `start` says.
                from_end = known is None and options.start == "latest"
                learned[key] = written[key] = ends[key] if from_end else firsts[key]
            if new_group:
                written[key] = firsts[key] if labels and options.start == "earliest" else learned[key]
    return {key: Marks(learned[key], written[key], written[key]) for key in learned}
