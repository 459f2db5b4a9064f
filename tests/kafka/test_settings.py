import json
import logging
import subprocess
import sys

import pytest
from river import compose, feature_extraction, preprocessing, stats

from stream_mcdc import MCDC, StreamMCDC
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.cli.main import run as command
from stream_mcdc_connectors.kafka import Connector, KafkaConnectorError
from stream_mcdc_connectors.kafka.client.settings import ClientSettings, parse_flags, read_properties
from stream_mcdc_connectors.kafka.logs import Formatter
from tests.kafka.broker import free_addresses

SECRET = "s3cr3t-value"


@pytest.fixture
def nowhere():
    return free_addresses(1)[0]


def made(settings):
    return settings._make(dict, {}, {})


def test_flags_override_the_environment_and_that_the_file(tmp_path, monkeypatch):
    path = tmp_path / "client.properties"
    path.write_text("bootstrap.servers=file\nclient.id=file\nclient.rack=file\nlinger.ms=1\n")
    for name in ("CLIENT_ID", "CLIENT_RACK", "LOG__LEVEL"):
        monkeypatch.setenv(f"STREAM_MCDC_KAFKA_{name}", "variable")
    values = made(ClientSettings("named", {"client.id": "flag", "bootstrap.servers": "flag"}, path))
    expected = {
        "bootstrap.servers": "named",
        "client.id": "flag",
        "client.rack": "variable",
        "linger.ms": "1",
    }
    assert values.items() >= (expected | {"log_level": "variable"}).items()


@pytest.mark.parametrize("service", ["STREAM_MCDC_KAFKA", "STREAM_MCDC_KAFKA_BOOTSTRAP"])
def test_the_variables_of_a_kubernetes_service_are_no_settings(monkeypatch, service):
    before = made(ClientSettings("b")).keys()
    ports = ["PORT", "PORT_9092_TCP", "PORT_9092_TCP_ADDR", "PORT_9092_TCP_PORT", "PORT_53_UDP_PROTO"]
    for name in ("SERVICE_HOST", "SERVICE_PORT", "SERVICE_PORT_TCP_CLIENTS", *ports):
        monkeypatch.setenv(f"{service}_{name}", "1")
    monkeypatch.setenv("STREAM_MCDC_KAFKA_SASL_KERBEROS_SERVICE_NAME", "kafka")
    assert made(ClientSettings("b")).keys() - before == {"sasl.kerberos.service.name"}


def test_a_wrong_setting_is_traced_to_its_variable(monkeypatch, nowhere):
    monkeypatch.setenv("STREAM_MCDC_KAFKA_SASL_PASWORD", "x")
    with pytest.raises(KafkaConnectorError, match="the variable STREAM_MCDC_KAFKA_SASL_PASWORD"):
        ClientSettings(nowhere).consumer("group")


def test_properties_as_people_write_them(tmp_path):
    path = tmp_path / "client.properties"
    path.write_bytes(b"\xef\xbb\xbf# note \\\r\n! note\r\n\r\n a.b = c=d#e \r\nf: g\r\nh=i,\\\r\n   j\r\nk=")
    assert read_properties(path) == {"a.b": "c=d#e", "f": "g", "h": "i,j", "k": ""}


def test_mistakes_are_located_without_quoting_them(tmp_path):
    path = tmp_path / "client.properties"
    path.write_text(f"a=b\n{SECRET}\n")
    for mistake, where in (
        (lambda: read_properties(path), "Line 2"),
        (lambda: parse_flags([SECRET]), "number 1"),
    ):
        with pytest.raises(KafkaConnectorError, match=where) as raised:
            mistake()
        assert SECRET not in str(raised.value)


def test_secrets_are_kept_out_of_errors_logs_and_reprs(nowhere, caplog):
    config = {"sasl.password": SECRET, "security.protocol": SECRET}
    settings = ClientSettings(nowhere, config)
    with pytest.raises(KafkaConnectorError, match=r"security\.protocol") as raised:
        settings.consumer("group")
    settings.log(logging.ERROR, "%s [%s] %s", "AUTH", "client", f"{SECRET} at https://me:other@registry/")
    connector = Connector("in", config=config, schema_registry=f"http://me:{SECRET}@{nowhere}")

    assert "[hidden] at https://[hidden]@registry/" in caplog.text
    assert SECRET not in f"{raised.value} {caplog.text} {connector!r}"
    assert raised.value.__suppress_context__


@pytest.mark.parametrize("start", ["me:", "http://me:a/", "http://me:a#", "http://me:a,", "http://me:a "])
def test_a_malformed_registry_url_is_not_quoted(nowhere, tmp_path, start):
    connector = Connector("in", brokers=nowhere, schema_registry=f"{start}{SECRET}@{nowhere}")
    with pytest.raises(KafkaConnectorError, match="takes a URL") as raised:
        connector.run(output="out", state=tmp_path)
    assert SECRET not in str(raised.value)


def test_settings_that_would_break_the_guarantees_are_overruled_aloud(nowhere, logged):
    settings = ClientSettings(nowhere, {"enable.auto.commit": "true", "isolation.level": "read_committed"})
    assert "enable.auto.commit" not in made(settings)
    assert [entry.fields["setting"] for entry in logged("setting_ignored")] == ["enable.auto.commit"]


@pytest.mark.parametrize(
    "start", ["kafka run --input=in --output=out --state=state", "nodes follow --topic=in", "demo"]
)
def test_an_unreachable_broker_is_one_line_that_names_it(nowhere, tmp_path, capsys, monkeypatch, start):
    monkeypatch.chdir(tmp_path)
    assert command([*start.split(), f"--brokers={nowhere}", "--connect-timeout=0.3"]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert all(part in line for part in ("Cannot reach", nowhere, "refused", "--brokers"))


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"brokers": None}, {}, "No broker"),
        ({"topics": []}, {}, "No topic"),
        ({"topics": "all.*"}, {}, "not a topic name"),
        ({"topics": "^all("}, {}, "no regular expression"),
        ({}, {"records": "a..b"}, "lacks a name"),
        ({"config": {"oauth_cb": lambda: 1 / 0}}, {}, "token function failed: ZeroDivisionError"),
        ({"config": {"oauth_cb": lambda: "token"}}, {}, "token and its expiry"),
        ({}, {"output": "in"}, "two purposes"),
        ({"dead_letter": "out"}, {}, "two purposes"),
        ({"start": "middle"}, {}, "start must be"),
        ({"commit_interval": float("nan")}, {}, "commit_interval"),
        ({"metrics_port": 70_000}, {}, "metrics_port"),
        ({"decoder": "json"}, {}, "must be a function"),
        ({"config": {"no.such": 1}}, {}, "no.such"),
        ({"pipeline": compose.Discard("a") | StreamMCDC()}, {}, "transformers only"),
        ({"pipeline": preprocessing.StandardScaler}, {}, "not its class"),
        ({"pipeline": feature_extraction.TargetAgg("a", stats.Mean())}, {}, "needs a target"),
        ({"config": {"message.max.bytes": "100000b"}}, {}, "whole number"),
        ({}, {"model": MCDC()}, "from_batch"),
        ({}, {"state": __file__}, "is a file"),
    ],
)
def test_what_cannot_work_is_refused_before_connecting(nowhere, tmp_path, options, arguments, message):
    connector = Connector(**{"topics": "in", "brokers": nowhere} | options)
    with pytest.raises((InputError, KafkaConnectorError), match=message):
        connector.run(**{"output": "out", "state": tmp_path} | arguments)


@pytest.mark.parametrize(
    ("reference", "message"),
    [("json", "MODULE:NAME"), ("no_such_module:f", "cannot import"), ("json:nothing", "has no 'nothing'")],
)
def test_a_wrong_reference_to_the_users_code(nowhere, capsys, reference, message):
    flags = [f"--brokers={nowhere}", "--input=a", "--output=b", "--snapshots=c", f"--decoder={reference}"]
    assert command(["kafka", "label", *flags]) == 1
    assert message in capsys.readouterr().err


def test_a_log_entry_is_one_harmless_line_in_either_format():
    entry = logging.makeLogRecord(
        {"msg": "a\n\x1b[2Jb", "levelname": "WARNING", "event": "e", "fields": {"n": 1}}
    )
    as_json, as_text = (Formatter(as_json=flag).format(entry) for flag in (True, False))
    assert (
        json.loads(as_json).items()
        >= {"level": "warning", "event": "e", "message": "a\n\x1b[2Jb", "n": 1}.items()
    )
    assert as_json.isprintable()
    assert as_text.endswith(r"a\n\x1b[2Jb n=1")


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from stream_mcdc_connectors.cli.main import run; run(['kafka', 'run', '--help']);"
        "sys.exit(bool({'numpy', 'confluent_kafka'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.returncode, "--exit-at-end" in done.stdout) == (0, True)
