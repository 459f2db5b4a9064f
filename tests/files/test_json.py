import json

import pytest

from stream_mcdc.encoding.nesting import flatten
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files import open_table

pytestmark = pytest.mark.usefixtures("any_chunking")

OBJECTS = [
    {"gpu": {"model": "A100", "count": 8}, "up": True},
    {"site": "Nîmes ] }", "ports": [1, 2], "up": None},
]
RECORDS = [{"gpu.model": "A100", "gpu.count": 8, "up": True}, {"site": "Nîmes ] }", "ports": [1, 2]}]
LINES = "".join(json.dumps(record) + "\n" for record in OBJECTS)

VARIANTS = {
    "lines": LINES,
    "lines in utf-16 with blanks": ("\r\n" + LINES.replace("\n", "\r\n \r\n")).encode("utf-16"),
    "lines with commas and a comment": "// nodes\n" + LINES.replace("\n", ",\n"),
    "stray spaces": LINES.replace('"A100"', '" A100 "').replace('"site"', '"site "'),
    "array": json.dumps(OBJECTS),
    "indented array": json.dumps(OBJECTS, indent=2),
    "array with a comment and a last comma": "// all the nodes we have\n" + json.dumps(OBJECTS)[:-1] + ",]",
    "fenced array": f"```json\n{json.dumps(OBJECTS)}\n```",
    "indented objects": "\n".join(json.dumps(record, indent=2) for record in OBJECTS),
}


@pytest.mark.parametrize("name", ["input", "input.json", "input.jsonl"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_every_layout_gives_the_same_flat_records(read, variant, name):
    assert read(VARIANTS[variant], name) == RECORDS
    assert read.warnings == ""


def test_records_know_their_lines(read):
    read(json.dumps([{"a": 1}] * 60, indent=1).replace("\n", "\r\n"))
    assert read.lines == list(range(2, 182, 3))


def test_what_python_writes_is_read(read):
    (record,) = read('{"a": NaN, "b": "\\ud800", "c": 1e999}\n')
    assert record["a"] != record["a"]
    assert (record["b"], record["c"]) == ("?", float("inf"))


def test_a_missing_marker_matches_a_number_but_not_a_boolean(read):
    assert read('{"a": 1, "b": 1.0, "c": "1", "d": true, "e": [1]}\n', na=["1"]) == [{"d": True, "e": [1]}]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"a": ', "not valid JSON"),
        ("[1, 2]", "must be a JSON object, not a list"),
        ('{"a.b": 1, "a": {"b": 2}}', "'a.b' occurs twice"),
        ('{"a": 1, "a ": 2}', "differ only in spaces"),
        ('{"a":' * 40 + "1" + "}" * 40, "nested more than"),
        # Python 3.13 parses about 10,000 levels; what it accepts is left to the model's own limit.
        ('{"a":' + "[" * 200_000 + "]" * 200_000 + "}", "nested too deeply"),
        ('{"a":' + "9" * 5000 + "}", "too many digits"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_line_is_named_and_can_be_skipped(read, line, cause):
    content = f'{{"a": 1}}\n\n{line}\n{{"a": 2}}\n'
    with pytest.raises(InputError, match=f"line 3: .*{cause}"):
        read(content)
    assert read(content, bad_rows="skip") == [{"a": 1}, {"a": 2}]
    assert "line 3" in read.warnings


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[{"a": 1},\n{"a": 2}', "line 2: The JSON array is cut short"),
        ('[{"a": 1},\n{"a": "x', "line 2: This is not valid JSON"),
        ('[{"a": 1},\n{a: 2}, {"a": 3}, {"a": 4}]', "line 2: This is not valid JSON"),
        ("[[1, 2]]", "must be a JSON object"),
    ],
)
def test_a_broken_array_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_records_wrapped_in_an_object_are_pointed_out(read):
    read(json.dumps({"items": OBJECTS}, indent=1))
    assert "under 'items'" in read.warnings


def test_an_empty_object_is_missing():
    assert flatten({"a": {"b": {}}, "c": [{"d": 1}]}) == {"a.b": None, "c": [{"d": 1}]}


def test_a_typed_name_finds_its_columns_or_a_suggestion(save):
    with open_table(save(LINES)) as table:
        table.read_all()
        assert table.resolve("SITE") == ["site"]
        assert table.resolve("gpu") == ["gpu.model", "gpu.count"]
        for typed, hint in [
            ("stie", "Did you mean 'site'"),
            ("up,site", "Repeat the flag"),
            ("zz", "columns are"),
        ]:
            with pytest.raises(InputError, match=hint):
                table.resolve(typed)


def test_a_field_that_may_still_come_is_only_a_warning(save):
    with open_table(save(LINES * 2)) as table, pytest.warns(UserWarning, match="later records"):
        assert table.resolve("rack") == ["rack"]
