import os
import zlib
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from stream_mcdc_connectors.files import open_table

PATIENCE = 20


def gzipped(pieces):
    packer = zlib.compressobj(wbits=31)
    return [packer.compress(piece) + packer.flush(zlib.Z_SYNC_FLUSH) for piece in pieces]


FEEDS = {
    "csv": [b"a,b\n1,x\n", b"2,y\n"],
    "title, and half a row": [b"Title\n\na;b\n1;x\n2", b";y\n"],
    "line ends cut in two": [b"a,b\r\n1,x\r", b"\n2,y\r"],
    "one column": [b"a\n1\n", b"2\n"],
    "json lines": [b'{"a":"1"}\n', b'{"a":"2"}\n'],
    "json array": [b'[{"a":"1"}', b',{"a":"2"}'],
    "indented json": [b'{\n "a": "1"\n}\n', b'{\n "a": "2"\n}\n'],
    "gzip": gzipped([b"a,b\n1,x\n", b"2,y\n"]),
}


@pytest.mark.filterwarnings("ignore:.*skipping the title")
@pytest.mark.parametrize("feed", FEEDS)
def test_a_record_comes_out_while_the_pipe_stays_open(feed, tmp_path):
    os.mkfifo(path := tmp_path / "pipe")

    def values():
        with open_table(path) as table:
            for batch in table:
                yield batch.columns["a"]

    batches = values()
    with ThreadPoolExecutor(1) as reader, path.open("r+b", buffering=0) as pipe:
        for piece, expected in zip(FEEDS[feed], "12", strict=True):
            pipe.write(piece)
            assert reader.submit(next, batches).result(PATIENCE) == [expected]
    batches.close()


def test_a_logs_last_line_comes_out_while_the_pipe_stays_open(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")

    def messages():
        with open_table(path) as table:
            for batch in table:
                yield batch.columns["message"]

    batches = messages()
    with ThreadPoolExecutor(1) as reader, path.open("r+b", buffering=0) as pipe:
        for message in ("up", "down"):
            pipe.write(f"2024-03-01 10:00:00 INFO {message}\n".encode())
            assert reader.submit(next, batches).result(PATIENCE) == [message]
    batches.close()


def test_a_lone_message_without_a_time_is_not_taken_for_a_header(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")

    def first_messages():
        with open_table(path) as table:
            return next(iter(table)).columns["message"]

    with ThreadPoolExecutor(1) as reader, path.open("r+b", buffering=0) as pipe:
        pipe.write(b"disk 1 is up\n")
        answer = reader.submit(first_messages)
        assert not wait([answer], 0.5).done
        pipe.write(b"disk 2 is down\n")
        assert answer.result(PATIENCE) == ["disk 1 is up", "disk 2 is down"]
