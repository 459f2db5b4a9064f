"""Messages and decoders that need no broker."""

from confluent_kafka import Message

from stream_mcdc_connectors.kafka.client.settings import ClientSettings
from stream_mcdc_connectors.kafka.decoding.decoder import Decoder


def messages(*values, headers=None, topic="in", key=None):
    return [Message(topic, 0, index, key, value, headers) for index, value in enumerate(values)]


def decoder(url=None, config=None, **options):
    return Decoder(ClientSettings("unused", config, schema_registry=url), **options)


def reasons(batch):
    return [refusal.reason for refusal in batch.refused]
