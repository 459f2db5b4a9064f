import datetime
import json

import numpy as np
import pytest
from confluent_kafka import Message
from hypothesis import given
from hypothesis import strategies as st

from stream_mcdc import StreamMCDC
from stream_mcdc_connectors.kafka.decoding.batch import Batch, Refusal
from stream_mcdc_connectors.kafka.decoding.columns import MIN_MESSAGES
from stream_mcdc_connectors.kafka.output.limits import TopicLimits
from stream_mcdc_connectors.kafka.output.outbox import Outbox
from stream_mcdc_connectors.kafka.scoring import checkpoint
from stream_mcdc_connectors.kafka.scoring.fields import Selection, Spelling
from stream_mcdc_connectors.kafka.scoring.scorer import Scorer
from tests.kafka.decoders import decoder, messages, reasons


def label_and_learn(batch):
    progress = checkpoint.Progress(model_id="m", owner="o", group="g")
    scorer, outbox = Scorer(StreamMCDC(), progress, None), Outbox("out", "dead", TopicLimits(10**6))
    outbox.add(batch, scorer.score(batch, learn=True))
    return checkpoint.loads(checkpoint.dumps(scorer.model, progress))[0], outbox


def test_json_is_flattened_and_its_dialects_are_read():
    values = b'{"a": 1}', b'{"a": {"b": [1]}, "c": null}', b'\xef\xbb\xbf{"a": "x"}', b'{"a": NaN, "b": 1}'
    batch = decoder(keep_originals=True)(messages(*values))
    assert batch.records == [{"a": 1}, {"a.b": [1], "c": None}, {"a": "x"}, {"a": None, "b": 1}]
    assert json.loads(batch.originals[1]) == json.loads(values[1])


@pytest.mark.parametrize(
    "value",
    [
        b'{"a": 1}{"a": 2}',
        b'{"a": "\xff"}',
        rb'{"a": "\ud800"}',
        b'{"a":' * 100_000,
        b'{"a.b": 1, "a": {"b": 2}}',
    ],
    ids=["two", "not-utf-8", "surrogate", "deep", "twice"],
)
def test_a_bad_message_is_set_aside_and_its_neighbours_stay(value):
    batch = decoder(keep_originals=True)(messages(b'{"n": 0}', value, b'{"n": 2}'))
    assert (
        [message.offset() for message in batch.messages]
        == [record["n"] for record in batch.records]
        == [0, 2]
    )
    assert [json.loads(original) for original in batch.originals] == batch.records
    assert [refusal.message.value() for refusal in batch.refused] == [value]


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.just(10**400) | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)
VALUES = st.binary() | st.dictionaries(st.sampled_from("ab"), JSON).map(lambda x: json.dumps(x).encode())


@pytest.mark.filterwarnings("ignore::stream_mcdc.errors.MCDCWarning")
@given(st.lists(VALUES, min_size=20, max_size=40))
def test_any_message_is_either_labelled_or_refused_and_the_model_can_be_saved(values):
    model, outbox = label_and_learn(decoder(keep_originals=True)(messages(*values)))
    offsets = [json.loads(label)["offset"] for run in outbox.runs for label in run.values()]
    assert sorted(offsets + [refusal.message.offset() for refusal in outbox.refused]) == list(
        range(len(values))
    )
    assert model.n_seen == len(offsets)


@given(st.lists(st.sampled_from(["x", "y", "é\n", "", None]) | JSON, min_size=4, max_size=12))
def test_expecting_the_texts_of_earlier_batches_changes_no_record(cells):
    read = decoder()
    for cell in cells:
        records = [{"a": "x", "b": {"c": "y"}}] * MIN_MESSAGES + [{"a": cell, "b": {"c": cell}}]
        batch = messages(*(json.dumps(record).encode() for record in records))
        slowly = [*decoder()(batch[:1]).records] * MIN_MESSAGES + [*decoder()(batch[-1:]).records]
        assert list(read(batch).records) == list(read(batch).records) == slowly


def test_expected_texts_are_shared():
    read, batch = decoder(), messages(*[b'{"gpu": "a100"}'] * MIN_MESSAGES)
    first, second = (read(batch).records.cells["gpu"] for _ in range(2))
    assert first[0] is not first[1] and second[0] is second[1]


@given(st.dictionaries(st.text(), JSON, min_size=1, max_size=4), JSON)
def test_the_fast_path_reads_what_the_slow_one_does(usual, odd):
    for last in (usual, dict.fromkeys(usual, odd), odd):
        values = [json.dumps(each).encode() for each in [usual] * MIN_MESSAGES + [last]]
        one_by_one = [record for value in values for record in decoder()(messages(value)).records]
        assert list(decoder()(messages(*values)).records) == one_by_one


def test_nested_messages_of_one_shape_take_the_fast_path():
    values = [b'{"a b": {"c": %d}, "e": [1]}' % index for index in range(MIN_MESSAGES)]
    records = decoder()(messages(*values)).records
    assert records.cells == {"a b.c": list(range(MIN_MESSAGES)), "e": [[1]] * MIN_MESSAGES}


def test_one_record_past_the_models_limits_is_found_among_columns():
    values = [b'{"a": "%s"}' % (b"x" * (10_000_001 if index == 70 else 1)) for index in range(100)]
    model, outbox = label_and_learn(decoder()(messages(*values)))
    assert model.n_seen == 99
    assert [json.loads(label)["offset"] for run in outbox.runs for label in run.values()] == [
        *range(70),
        *range(71, 100),
    ]
    assert [refusal.message.offset() for refusal in outbox.refused] == [70]


def test_the_users_decoder_may_return_rich_values_and_raise_anything():
    def decode(value):
        return {"n": np.int64(1 // int(value)), 7: {"day": datetime.date(2024, 5, 1)}}

    batch = decoder(decode=decode)(messages(b"1", b"0"))
    assert batch.records == [{"n": 1, "7.day": "2024-05-01"}]
    assert reasons(batch)[0].startswith("ZeroDivisionError")


def test_a_selection_goes_by_whole_names_and_suggests(logged):
    selection = Selection(["gpu", "rakc"], ["gpu.serial"])
    record = {"gpu.model": 1, "gpu.serial": 2, "gpus": 3, "rack": 4}
    selection([record])
    assert record == {"gpu.model": 1}
    selection.warn_of_unmatched()
    assert [entry.getMessage() for entry in logged("field_not_seen")] == [
        "No record so far has the field 'rakc'. Did you mean 'rack'?"
    ]


@pytest.mark.parametrize(
    ("ignore", "exact", "left"),
    [
        ("gpu", False, ["id", "ID"]),
        ("gpu", True, ["GPU.model", "id", "ID"]),
        ("id", False, ["GPU.model", "ID"]),
    ],
)
def test_a_name_matches_in_any_case_unless_a_field_has_just_that_name(ignore, exact, left):
    record = {"GPU.model": 1, "id": 2, "ID": 3}
    Selection(ignore=[ignore], exact=exact)([record])
    assert list(record) == left


@pytest.mark.parametrize(
    ("arguments", "left"),
    [
        ({"ignore": ["*_URL"]}, ["id", "repo.name"]),
        ({"fields": ["repo*"], "ignore": ["*url"]}, ["repo.name"]),
        ({"ignore": ["*_url"], "wildcards": False}, ["id", "html_url", "repo.name", "repo.git_url"]),
    ],
)
def test_a_star_stands_for_any_text(arguments, left):
    record = dict.fromkeys(["id", "html_url", "repo.name", "repo.git_url"])
    Selection(**arguments)([record])
    assert list(record) == left


def test_a_field_takes_the_spelling_of_the_models_column():
    records = [{"Port": 1, "Other": 2}, {"PORT": 1, "port": 2}]
    Spelling(["port"])(records)
    assert records == [{"port": 1, "Other": 2}, {"PORT": 1, "port": 2}]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (b"\x00\x00\x00\x00\x07\x02a", "Avro or Protobuf from a Schema Registry: pass --schema-registry"),
        (b"Obj\x01\x04", "an Avro file: pass a --decoder"),
        (b"\x08\x96\x01", "binary"),
        (b"\x0a\x04a100", "binary"),
        (b"cpu,host=a idle=3\n", "plain text"),
        (b'{"a": ', "not JSON: "),
    ],
)
def test_a_message_that_is_not_json_is_told_by_its_looks(value, cause):
    assert cause in reasons(decoder()(messages(value)))[0]


def test_a_header_that_the_client_cannot_read_does_not_stop_a_dead_letter():
    class Garbled(Message):
        """Python's producer cannot write such a name; C's can."""

        def headers(self):
            raise SystemError("returned a result with an exception set")

    outbox = Outbox(None, "dead", TopicLimits(10**6))
    outbox.add(Batch([], [], refused=[Refusal(Garbled("in", 0, 7, b"key", b"junk"), "not JSON")]))
    [letter] = outbox.dead_letters
    assert (letter.value, dict(letter.headers)["stream-mcdc.offset"]) == (b"junk", b"7")
