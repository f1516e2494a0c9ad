"""Gives each model a queue and a thread, so that a slow method holds up no other."""

import math
import queue
import sys
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from copy import copy

from sigmaspec import Model

from .._evaluation import Evaluator
from .._plant import Plant
from .._record import Record

_BATCH = 512
_QUEUE_BYTES = 256 * 1024**2
# An instrument's share of a full batch, before the next one's turn. Each instrument with a transfer
# needs a call of the model to itself, which pays only for many spectra at once.
_TURN = 64
# A batch is cut to take about this long, so that a slow method's results come out one by one.
_JOB_SECONDS = 0.25
# A worker is quick if a measurement takes it no longer than this. While the sources wait for such a
# worker, the other models still get a hundred measurements a second.
_QUICK_SECONDS = 0.01
# A quick worker's batch of up to this many measurements is best left uninterrupted: see
# ``collect``.
_BRIEF = 8


class Worker:
    """One model's waiting records, which its thread takes a batch at a time.

    Only ``_work`` runs in that thread, and it changes nothing but the batch and its timings.
    """

    def __init__(
        self, model: Model, finished: "queue.SimpleQueue[Worker]", wake: Callable[[], None]
    ):
        self.waiting: dict[str, deque[Record]] = defaultdict(deque)
        self.count = self.bytes = 0
        self.job: list[Record] = []
        self._slow = False
        self._size = 1
        self._busy_since = math.inf
        self._jobs: queue.SimpleQueue[list[Record]] = queue.SimpleQueue()
        arguments = Evaluator(model), finished, wake
        threading.Thread(target=self._work, args=arguments, name="worker", daemon=True).start()

    @property
    def quick(self) -> bool:
        """Whether it makes room fast enough for the sources to wait for it."""
        overdue = time.monotonic() - self._busy_since > 8 * _JOB_SECONDS
        return not (self._slow or overdue)

    def add(self, record: Record) -> None:
        self.waiting[record.measurement.instrument].append(record)
        self.count += 1
        self.bytes += _bytes(record)

    def start(self) -> None:
        """Hand the thread its next batch, in which the instruments take turns."""
        if self.job or not self.waiting:
            return
        job: list[Record] = []
        turn = max(1, self._size * _TURN // _BATCH)
        while self.waiting and len(job) < self._size:
            name = next(iter(self.waiting))
            line = self.waiting.pop(name)
            job += [line.popleft() for _ in range(min(turn, len(line), self._size - len(job)))]
            if line:
                self.waiting[name] = line
        self.count -= len(job)
        self.bytes -= sum(map(_bytes, job))
        self.job = job
        self._jobs.put(job)

    def held(self) -> list[Record]:
        return self.job + [record for line in self.waiting.values() for record in line]

    def close(self) -> None:
        self._jobs.put([])

    def _work(
        self, evaluate: Evaluator, finished: "queue.SimpleQueue[Worker]", wake: Callable[[], None]
    ) -> None:
        allowed = _JOB_SECONDS
        while job := self._jobs.get():
            self._busy_since = time.monotonic()
            evaluate(job)
            seconds, self._busy_since = max(time.monotonic() - self._busy_since, 1e-6), math.inf
            if len(job) == 1:
                # A slow method may take no longer for many measurements than for one. Allowing 2.5
                # times this call makes the next batch two, from which the size can grow.
                allowed = min(max(_JOB_SECONDS, 2.5 * seconds), 16 * _JOB_SECONDS)
            pace = seconds / len(job)
            # A short batch that was merely held up says nothing of the method.
            self._slow = pace > _QUICK_SECONDS and seconds > _JOB_SECONDS / 2.5
            self._size = max(1, min(_BATCH, int(allowed / pace)))
            finished.put(self)
            wake()


class Workers:
    """Routes records to their model's worker, and collects them once they have results."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        self._workers: dict[Model, Worker] = {}
        self._serving: set[Model] = set()
        self._finished: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        self._done: list[Record] = []
        self._limit = 1
        # An instrument's products have different workers, but its results must come out in the
        # order of arrival. ``_turns`` has that order, ``_in_turn`` all the records in it, and
        # ``_early`` those that are evaluated and wait for an older one.
        self._turns: dict[str, deque[Record]] = {}
        self._in_turn: set[Record] = set()
        self._early: set[Record] = set()

    def configure(self, plant: Plant) -> None:
        """Serve a plant's models. What has been received keeps the model that it arrived under."""
        self._limit = plant.config.queue_limit
        self._serving = {station.model for station in plant.every_station}
        for name, settings in plant.config.instruments.items():
            if settings.products:
                self._turns.setdefault(name, deque())
        for model in self._serving - self._workers.keys():
            self._workers[model] = Worker(model, self._finished, self._wake)

    @property
    def batch(self) -> int:
        """How many measurements to read at once. A queue may pass its limit by that many."""
        return min(_BATCH, self._limit)

    @property
    def congested(self) -> bool:
        """Whether to stop reading: a worker is full, and waiting for it starves no other."""
        if len(self._workers) > 1:
            return any(worker.quick and self._full(worker) for worker in self._workers.values())
        # With no other model to read for, a few batches in hand are enough.
        return any(
            self._full(worker)
            or (worker.quick and worker.count >= 2 * _BATCH + _TURN * len(worker.waiting))
            for worker in self._workers.values()
        )

    def add(self, record: Record) -> None:
        """Take a record. One without a station already has its result."""
        if self._turns and (turns := self._turns.get(record.measurement.instrument)) is not None:
            turns.append(record)
            self._in_turn.add(record)
        if record.station is None:
            self._done.append(record)
            return
        worker = self._workers[record.station.model]
        if self._full(worker) and self._must_shed(worker, record.station.name):
            record.reject(
                f"overload: {worker.count} measurements already wait for this model; measure less "
                "often, and evaluate this one with 'sigmaspec reprocess'"
            )
            self._done.append(record)
        else:
            worker.add(record)

    def collect(self) -> list[Record]:
        """Return the records that have results, and set each idle worker to work."""
        done, self._done = self._done, []
        while not self._finished.empty():
            worker = self._finished.get()
            done += worker.job
            worker.job = []
        for model, worker in list(self._workers.items()):
            worker.start()
            if not worker.job and model not in self._serving:
                self._workers.pop(model).close()
        # The loop releases Python's global lock for every frame that it reads, and at the default
        # interval a busy worker would then keep the lock for 5 ms. So the interval is cut while a
        # batch is long. Brief batches are done soonest if they aren't interrupted.
        brief = all(worker.quick and len(worker.job) <= _BRIEF for worker in self._workers.values())
        sys.setswitchinterval(5e-3 if brief else 1e-4)
        return self._in_order(done) if self._turns else done

    def abandon(self) -> list[Record]:
        """Return every record that is left, rejected, so that its raw values are kept."""
        # Copies, since a thread may yet write to the records that it holds.
        records = [copy(each) for worker in self._workers.values() for each in worker.held()]
        for record in records:
            record.reject("the monitor stopped first; evaluate it with 'sigmaspec reprocess'")
        records += [each for turns in self._turns.values() for each in turns if each in self._early]
        self._workers, self._finished, self._turns = {}, queue.SimpleQueue(), {}
        return records

    def _in_order(self, done: list[Record]) -> list[Record]:
        ready = []
        for record in done:
            if record not in self._in_turn:
                ready.append(record)
                continue
            self._early.add(record)
            turns = self._turns[record.measurement.instrument]
            # A model that hangs holds up only so many of the other products' results.
            while turns and (turns[0] in self._early or len(turns) > self._limit):
                self._in_turn.remove(first := turns.popleft())
                if first in self._early:
                    self._early.remove(first)
                    ready.append(first)
        return ready

    def _full(self, worker: Worker) -> bool:
        return worker.count >= self._limit or worker.bytes >= _QUEUE_BYTES

    def _must_shed(self, worker: Worker, instrument: str) -> bool:
        """Say whether a full worker must reject a measurement of this instrument.

        Waiting for a slow worker would starve the other models. So it rejects those of the
        instruments that have at least an equal share of its queue.
        """
        if worker.quick or len(self._workers) == 1:
            return False
        return len(worker.waiting.get(instrument, ())) * len(worker.waiting) >= worker.count


def _bytes(record: Record) -> int:
    m = record.measurement
    return m.values.nbytes * (1 if m.sd is None else 2)
