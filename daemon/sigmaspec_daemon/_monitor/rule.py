"""The rule for an instrument's live value.

    A value is good only if it is the newest measurement of the process itself, made while
    measuring, by the calibration now in force. Whatever is in doubt is stored, and isn't live.

``exclusion`` says which results may become live at all, and ``order.Newest`` which of those is
the newest. ``LiveResult.review`` then says whether that one still stands for the process. An
objection to it is final: nothing but a new measurement makes a value good again.

What remains for ``LiveValue.quality`` is whether the value is accurate, by its status and alarms.
"""

from dataclasses import dataclass
from typing import NamedTuple

from sigmaspec import Result

from .._record import IDLE, IN_DOUBT, MAINTENANCE, MEASURING, REPEATED, REUSED, Period, Record


def exclusion(record: Record) -> tuple[str, ...] | None:
    """Return None if a result may become live, and else the flags that say why it may not."""
    if record.is_of_the_process:
        return () if record.measurement.history else None
    if record.reused or record.repeated:
        return (REUSED if record.reused else REPEATED,)
    if record.period.state != MEASURING:
        return (record.period.state,)
    return () if record.measurement.check else (IN_DOUBT,)


class Present(NamedTuple):
    """What holds for an instrument now, to be compared with what held for its live result.

    ``losses`` counts the measurements that sources have reported lost, and ``loss`` describes the
    last. ``repairs`` counts the check samples' alarms that have cleared. ``doubt`` is set while the
    order of arrivals leaves open which is the newest.
    """

    period: Period
    failed: bool
    losses: int
    loss: str
    repairs: int
    doubt: str | None


@dataclass(slots=True)
class LiveResult:
    """The live result of an instrument or of one of its products, and any objection to it.

    ``number`` is its id in the database, and ``count`` says how many have been live. With a
    ``reason`` it is uncertain at best, and if it isn't ``current`` it is bad.
    """

    result: Result | None = None
    number: int | None = None
    count: int = 0
    current: bool = False
    reason: str | None = "nothing has been measured since the monitor started"
    # The period in which it was measured, and the losses and repairs that came before it.
    _period: Period | None = None
    _losses: int = 0
    _repairs: int = 0
    # The model's hash and the profile that evaluated it.
    calibration: tuple[str | None, str] | None = None

    def renew(self, record: Record, repairs: int) -> None:
        """Take the newest measurement of the process."""
        self.result, self.number, self.count = record.result, record.number, self.count + 1
        self.current, self.reason = True, None
        self._period, self._losses, self._repairs = record.period, record.losses, repairs
        self.calibration = record.station.calibrated_by if record.station else None

    def review(self, now: Present, calibration_in_force: bool) -> None:
        """Apply the rule. Call it after every change, or an objection that soon ends is missed."""
        then, result = self._period, self.result
        if not (self.current and then and result):
            return
        if result.status == "rejected":
            self.withdraw("the newest measurement was rejected")
        elif now.failed:
            self.withdraw("the instrument has failed since it was measured")
        elif now.period.state == IDLE:
            self.withdraw("the instrument has been idle since it was measured")
        elif now.period.state == MAINTENANCE or now.period.pauses != then.pauses:
            self.reason = "measuring has been interrupted since it was measured"
        elif now.period.product not in (then.product, result.product):
            self.reason = "the product has changed since it was measured"
        elif not calibration_in_force:
            self.reason = "the calibration has changed since it was measured"
        elif now.repairs != self._repairs:
            self.reason = "it was measured before a check sample's alarm cleared"
        elif now.losses != self._losses:
            self.reason = f"a newer measurement may have been lost: {now.loss}"
        elif now.doubt:
            self.reason = now.doubt

    def doubt(self, reason: str) -> None:
        """Make the value uncertain at best."""
        self.reason = self.reason or reason

    def withdraw(self, reason: str) -> None:
        """Make the value bad."""
        if self.current:
            self.current, self.reason = False, reason
