"""The connector's error, and the client's errors put in words that name a way out."""

from confluent_kafka import KafkaError

from stream_mcdc.errors import MCDCError

WITHOUT_TRANSACTIONS = "If this cluster or account has no transactions, pass --at-least-once."

_WAYS_OUT = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: (
        "Grant this account Read on the topics it reads and Write on those it writes."
    ),
    KafkaError.GROUP_AUTHORIZATION_FAILED: (
        "Grant this account Read on the group, or choose another with -X group.id=NAME or --group."
    ),
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: (
        "Grant this account Write on that transactional id, choose another with -X transactional.id=NAME, "
        "or pass --at-least-once."
    ),
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: (
        "Grant this account IdempotentWrite, or pass --at-least-once with -X enable.idempotence=false."
    ),
    KafkaError._UNSUPPORTED_FEATURE: WITHOUT_TRANSACTIONS,
    KafkaError.UNSUPPORTED_VERSION: WITHOUT_TRANSACTIONS,
    KafkaError.MSG_SIZE_TOO_LARGE: (
        "Raise the topic's max.message.bytes, or tell the connector that limit with -X message.max.bytes=N."
    ),
    KafkaError.RECORD_LIST_TOO_LARGE: "Raise the topic's segment.bytes.",
    KafkaError.INVALID_RECORD: "Write to a topic that takes JSON without a registered schema.",
    KafkaError.INVALID_TIMESTAMP: (
        "Leave out --keep-timestamp, or check this machine's clock and the topic's message.timestamp.* "
        "settings, which the account can read only with the right DescribeConfigs."
    ),
}


class KafkaConnectorError(MCDCError):
    """The connector cannot go on. Nothing is lost: mend the cause and start it again."""


def needs_the_user(error: KafkaError) -> bool:
    """Whether trying again is pointless until someone changes a setting."""
    return error.code() in _WAYS_OUT


def is_fatal(error: KafkaError) -> bool:
    """A consumer reports a fatal error by its code alone, without the flag."""
    return error.fatal() or error.code() == KafkaError._FATAL


def ends_the_client(error: KafkaError) -> bool:
    """Whether a client that has reported this will get nothing more done."""
    return is_fatal(error) or needs_the_user(error)


def explain(error: KafkaError, doing: str) -> str:
    """What the client reported while `doing` something, and what to do about it."""
    return f"Cannot {doing}: {error.str()} ({error.name()}). {_WAYS_OUT.get(error.code(), '')}".rstrip()
