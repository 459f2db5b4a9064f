"""The command in a forked process, which may signal itself at an awkward moment.

The fork server imports this module, so that no worker pays for the imports and for loading the kernels.
"""

import faulthandler
import os
import signal
import sys

from stream_mcdc import StreamMCDC
from stream_mcdc_connectors.cli.main import main
from stream_mcdc_connectors.kafka.output.writer import Writer
from stream_mcdc_connectors.kafka.workers.labeller import Labeller


def in_transaction(number):
    """Once labels have reached the broker, and before the offsets have."""
    produce = Writer._produce

    def produce_and_signal(writer, outbox, others):
        produce(writer, outbox, others)
        if outbox.n_labels:
            writer._producer.flush()
            signal.raise_signal(number)

    Writer._produce = produce_and_signal


def frozen_before_commit():
    """With labels in hand, until the client has noticed that the group has moved on."""
    commit = Labeller.commit

    def freeze_and_commit(labeller, **how):
        if labeller.outbox.n_labels:
            Labeller.commit = commit
            signal.raise_signal(signal.SIGSTOP)
            while labeller.reader.consumer.memberid():
                pass
        commit(labeller, **how)

    Labeller.commit = freeze_and_commit


FAULTS = {
    "kill-in-transaction": lambda: in_transaction(signal.SIGKILL),
    "term-in-transaction": lambda: in_transaction(signal.SIGTERM),
    "freeze-before-commit": frozen_before_commit,
}


def run_command(arguments, log, fault):
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), 2)
    sys.stderr = sys.__stderr__
    # A process that was started in the background inherits an ignored Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    faulthandler.register(signal.SIGUSR1)
    if fault:
        FAULTS[fault]()
    sys.argv[1:] = arguments
    main()


def _load_kernels():
    model, rows = StreamMCDC(), [dict.fromkeys("abcd", str(index % 3)) for index in range(600)]
    model.label_and_learn(rows)
    model.refit()
    model.label_many(rows)


_load_kernels()
