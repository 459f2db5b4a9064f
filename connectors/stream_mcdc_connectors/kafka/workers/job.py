"""Put a worker together and run it: once, or with `standby` whenever this replica is elected."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import NamedTuple

from stream_mcdc import StreamMCDC
from stream_mcdc_connectors.kafka.client.brokers import Brokers
from stream_mcdc_connectors.kafka.client.reader import Reader
from stream_mcdc_connectors.kafka.client.settings import ClientSettings
from stream_mcdc_connectors.kafka.clock import PAUSE_SECONDS, Patience, Stopped, Stopwatch
from stream_mcdc_connectors.kafka.decoding.decoder import Decoder, read_plain_text
from stream_mcdc_connectors.kafka.logs import log, warn
from stream_mcdc_connectors.kafka.output.limits import TopicLimits
from stream_mcdc_connectors.kafka.output.outbox import LabelFormat, Outbox
from stream_mcdc_connectors.kafka.output.writer import NO_SUCH_OUTPUT, Writer
from stream_mcdc_connectors.kafka.scoring.scorer import Scorer
from stream_mcdc_connectors.kafka.workers.election import Election
from stream_mcdc_connectors.kafka.workers.health import Health
from stream_mcdc_connectors.kafka.workers.labeller import Labeller
from stream_mcdc_connectors.kafka.workers.learner import Fenced, Learner, LearnerConfig
from stream_mcdc_connectors.kafka.workers.metrics import Figures
from stream_mcdc_connectors.kafka.workers.monitor import Monitor, serving
from stream_mcdc_connectors.kafka.workers.options import Options, names
from stream_mcdc_connectors.kafka.workers.resume import RequestedSettings, Saved, new_id, newest
from stream_mcdc_connectors.kafka.workers.snapshots import TOPIC_CONFIG, Snapshots
from stream_mcdc_connectors.kafka.workers.state import StateDirectory
from stream_mcdc_connectors.kafka.workers.warm_up import compile_kernels
from stream_mcdc_connectors.kafka.workers.worker import WATCH_SECONDS, Parts, Worker
from stream_mcdc_connectors.state import locked

GROUP_PREFIX = "stream-mcdc-"
LEARNER_SUFFIX = "-learn"
STANDBY_SUFFIX = "-standby"
CHECKPOINT_SECONDS = 5.0


class Job(NamedTuple):
    """What tells `run`, `learn` and `label` apart."""

    learns: bool
    output: str | None = None
    snapshots: str | None = None
    events: str | None = None
    form: LabelFormat = LabelFormat()
    state: Path | None = None
    requested: RequestedSettings = RequestedSettings()
    checkpoint_interval: float = CHECKPOINT_SECONDS
    standby: bool = False

    def own_topics(self, options: Options) -> list[str]:
        every = self.output, self.snapshots, self.events, options.dead_letter
        return [name for name in every if name is not None]


class Runner:
    """Does one job. Afterwards `figures` and `model` tell what it did."""

    def __init__(
        self, options: Options, job: Job, settings: ClientSettings, stop_is_asked: Callable[[], bool]
    ) -> None:
        self._options, self._job, self._settings = options, job, settings
        self._stop_is_asked = stop_is_asked
        self.figures = Figures()
        self.model: StreamMCDC | None = None
        self._health = Health(options.outage_timeout)
        self._monitor = Monitor(self.figures, self._health)
        self._state = StateDirectory(job.state)
        self._election: Election | None = None
        self._group, self._transactional_id = self._identity()

    def _identity(self) -> tuple[str, str | None]:
        """The group and the transactional id. A learner's id is fixed, so that a second one fences it."""
        job, settings = self._job, self._settings
        default = f"{GROUP_PREFIX}{job.output or job.snapshots}"
        group = self._options.group or settings.group or default
        if not job.learns:
            name = f"{settings.transactional_id or group}-{new_id()}"
        elif job.output is None:
            # Two learners collide in the snapshot topic, whatever their groups.
            group, name = group + LEARNER_SUFFIX, settings.transactional_id or default + LEARNER_SUFFIX
        else:
            name = settings.transactional_id or group
        return group, None if self._options.at_least_once else name

    def _should_stop(self) -> bool:
        """The loop and every wait ask this all the time, so it also shows that the worker does not hang."""
        self._health.note_alive()
        return self._stop_is_asked() or (self._election is not None and self._election.has_lost)

    def run(self) -> None:
        options, job = self._options, self._job
        with ExitStack() as stack, suppress(Stopped):
            # What can fail on this machine comes first.
            if job.state is not None:
                stack.enter_context(locked(job.state))
            saved = self._state.load()
            self._decoder = Decoder(
                self._settings,
                read_plain_text if options.plain_text else options.decoder,
                keep_originals=job.form.include_record,
                keep_tombstones=options.forward_tombstones,
                validate=options.validate_json,
                patience=Patience(options.outage_timeout, self._should_stop),
            )
            if options.metrics_port is not None:
                stack.enter_context(serving(self._monitor, options.metrics_host, options.metrics_port))
                stack.enter_context(self._monitor.sampling(self._settings.consumer(self._group)))
            self._brokers = Brokers(
                self._settings, self._should_stop, options.connect_timeout, options.outage_timeout
            )
            if job.standby:
                self._take_turns()
            else:
                self._work(saved)

    def _take_turns(self) -> None:
        self._check_before_standing_by()
        is_done = False
        while not (is_done or self._stop_is_asked()):
            group = f"{self._transactional_id}{STANDBY_SUFFIX}"
            election = Election(self._settings, str(self._job.snapshots), group, self._health.why_broken)
            with closing(election), suppress(Stopped, Fenced):
                self._election = election
                self._stand_by(election)
                log("leading", "This replica leads.", group=group)
                self._work(self._state.load())
                is_done = not self._should_stop()
            self._election = None
            election.check()
            if election.has_won and not (is_done or self._stop_is_asked()):
                warn("lead_lost", "This replica no longer leads, and stands by.", group=group)

    def _check_before_standing_by(self) -> None:
        """A standby with a wrong setting must fail now, and not when it is needed."""
        with ExitStack() as stack:
            self._open_reader(stack)
            snapshots = self._open_snapshots(stack)
            self._brokers.require_all(self._job.own_topics(self._options), NO_SUCH_OUTPUT)
            if snapshots and (data := snapshots.latest()):
                Scorer(*snapshots.open(data), self._options.pipeline)

    def _stand_by(self, election: Election) -> None:
        """Wait until this replica is elected."""
        is_warm, since_look = False, Stopwatch()
        while not self._should_stop():
            if election.has_won:
                self._health.note_turn(is_working=False)
                return
            if election.has_joined and not is_warm:
                log("standby", "Another replica leads; standing by.")
                compile_kernels()
                is_warm = True
            if since_look.seconds >= WATCH_SECONDS:
                self._brokers.require(str(self._job.snapshots), "Start again, which creates it.")
                since_look.reset()
            self._health.note_turn(is_working=is_warm)
            time.sleep(PAUSE_SECONDS)
        raise Stopped

    def _work(self, saved: Saved | None) -> None:
        with ExitStack() as stack:
            try:
                worker = self._worker(saved, stack)
                self._monitor.done, self.figures.leader = worker.done, int(self._job.learns)
                try:
                    worker.work()
                finally:
                    self.model = worker.scorer.model
            except Stopped:
                raise
            except BaseException as error:
                # Closing the clients may take long, and the health checks must not wait for it.
                self._health.has_failed = not (self._job.standby and isinstance(error, Fenced))
                raise
            finally:
                self._health.note_turn(is_working=False)
                self._monitor.done, self.figures.leader = dict, 0

    def _open_reader(self, stack: ExitStack) -> Reader:
        options = self._options
        own = self._job.own_topics(options)
        reader = Reader(
            self._brokers, names(options.topics), self._group, allow_gaps=options.allow_gaps, own=own
        )
        stack.enter_context(closing(reader.consumer))
        reader.check_group()
        return reader

    def _open_snapshots(self, stack: ExitStack) -> Snapshots | None:
        if self._job.snapshots is None:
            return None
        if self._job.learns:
            self._brokers.create([self._job.snapshots], 1, TOPIC_CONFIG)
        return stack.enter_context(closing(Snapshots(self._brokers, self._job.snapshots, self._group)))

    def _worker(self, saved: Saved | None, stack: ExitStack) -> Worker:
        options, job, brokers = self._options, self._job, self._brokers
        # 1. The topics, and whether the snapshots are of this model: a mistake must not fence a learner.
        reader, snapshots = self._open_reader(stack), self._open_snapshots(stack)
        if snapshots and job.learns and not job.standby:
            newest(saved, snapshots)
        # 2. The producer. From here on no earlier learner can write, so what is read next is final.
        written = [name for name in job.own_topics(options) if job.learns or name != job.snapshots]
        limits = TopicLimits(self._settings.max_message_bytes)
        limits.read(brokers, written)
        writer = stack.enter_context(closing(Writer(brokers, written, self._transactional_id, limits)))
        outbox = Outbox(job.output, options.dead_letter, limits, job.form)
        parts = Parts(options, brokers, reader, self._decoder, outbox, writer, self.figures, self._health)
        if job.learns:
            config = LearnerConfig(
                self._state, saved, job.requested, job.checkpoint_interval, job.events, snapshots, job.standby
            )
            return Learner(parts, config)
        assert snapshots is not None
        return stack.enter_context(closing(Labeller(parts, snapshots)))
