import datetime
import decimal
import gzip
import io

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files import open_table, open_writer

TYPED = pa.table(
    {
        "site": pa.array([" Lyon", None]).dictionary_encode(),
        "cores": [8, None],
        "load": pa.array([0.1, float("nan")], pa.float32()),
        "gpu": [{"model": "T4"}, None],
        "since": [datetime.date(2024, 3, 1), None],
        "price": [decimal.Decimal("1.50"), None],
        "key": [b"\xff", None],
        "ports": [[1, 2], None],
    }
)
RECORD = {
    "site": "Lyon",
    "cores": 8,
    "load": 0.1,
    "gpu.model": "T4",
    "since": "2024-03-01",
    "price": "1.50",
    "key": "ff",
    "ports": [1, 2],
}


def parquet_bytes(table):
    buffer = io.BytesIO()
    pq.write_table(table, buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_typed_columns_become_plain_values(read, pack):
    assert read(pack(parquet_bytes(TYPED)), "input") == [RECORD, {}]


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_a_duration_is_the_same_in_any_unit(read, unit):
    took = [datetime.timedelta(days=60, seconds=1), datetime.timedelta(seconds=-5), None]
    content = parquet_bytes(pa.table({"took": pa.array(took, pa.duration(unit))}))
    assert [record.get("took") for record in read(content)] == took


def test_the_row_numbers_of_pandas_are_not_a_column(read):
    frame = pd.DataFrame({"a": ["x", "y", "z"]}, index=[5, 1, 7])
    assert read(frame.to_parquet(), na=["y"]) == [{"a": "x"}, {}, {"a": "z"}]


def test_a_cut_file_is_refused(read):
    with pytest.raises(InputError, match="damaged or cut short"):
        read(parquet_bytes(TYPED)[:-20])


@pytest.mark.parametrize("n_rows", [0, 2])
def test_parquet_output_keeps_the_types(save, tmp_path, monkeypatch, n_rows):
    monkeypatch.setattr("stream_mcdc_connectors.files.typed.parquet.BATCH_CELLS", 1)
    path = save(parquet_bytes(TYPED.drop_columns("load")[:n_rows]), "in.parquet")
    with open_table(path) as table, open_writer(table, ["cluster"], tmp_path / "out.parquet") as writer:
        for batch in table:
            writer.write(batch, batch.lines)
    expected = pq.read_table(path).append_column("cluster", pa.array(range(1, n_rows + 1), pa.int64()))
    written = pq.read_table(tmp_path / "out.parquet")
    assert (written.schema, written.to_pylist()) == (expected.schema, expected.to_pylist())


def test_parquet_goes_to_standard_output_as_csv(save, capsys):
    path = save(parquet_bytes(TYPED.select(["site", "cores", "ports"])))
    with open_table(path) as table, open_writer(table, ["cluster"]) as writer:
        writer.write(table.read_all(), [0, 1])
    assert capsys.readouterr().out == 'site,cores,ports,cluster\n Lyon,8,"[1, 2]",0\n,,,1\n'
