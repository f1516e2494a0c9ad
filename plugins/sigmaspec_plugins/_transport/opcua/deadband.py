"""Subscriptions whose DataChangeFilter follows OPC UA Part 4, 7.22.2.

asyncua's own compares with the previous sample in place of the last one reported, and lets a
deadband hide a change of status. A client then holds a Good value through a ramp or a failure.
"""

from typing import Any

from asyncua import ua
from asyncua.server.monitored_item_service import MonitoredItemService
from asyncua.server.subscription_service import SubscriptionService

_DEFAULT = ua.DataChangeFilter(Trigger=ua.DataChangeTrigger.StatusValue)


class Subscriptions(SubscriptionService):
    async def create_subscription(self, *arguments: Any, **options: Any) -> Any:
        created = await super().create_subscription(*arguments, **options)
        subscription = self.subscriptions[created.SubscriptionId]
        subscription.monitored_item_srv = _MonitoredItems(subscription, self.aspace)
        return created


class _MonitoredItems(MonitoredItemService):
    async def datachange_callback(self, handle: int, value: Any, error: Any = None) -> None:
        if error:
            await super().datachange_callback(handle, value, error)
            return
        number = self._monitored_datachange[handle]
        item: Any = self._monitored_items[number]
        if item.mode == ua.MonitoringMode.Disabled:
            item.mvalue.current_dvalue = None
        elif _is_reported(value, item.mvalue.current_dvalue, item.filter):
            item.mvalue.current_dvalue = value
            notification = ua.MonitoredItemNotification(item.client_handle, value)
            await self.isub.enqueue_datachange_event(number, notification, item.queue_size)


def _is_reported(new: Any, last_reported: Any, given: Any) -> bool:
    rule = given if hasattr(given, "Trigger") else _DEFAULT
    if last_reported is None or new.StatusCode != last_reported.StatusCode:
        return True
    if rule.Trigger == ua.DataChangeTrigger.Status:
        return False
    if new.Value != last_reported.Value:
        numbers = new.Value.Value, last_reported.Value.Value
        numeric = all(type(each) in (int, float) for each in numbers)
        # A percent deadband needs a range, which these nodes lack, so it hides nothing.
        banded = numeric and rule.DeadbandType == ua.DeadbandType.Absolute
        return not (banded and abs(numbers[0] - numbers[1]) <= rule.DeadbandValue)
    timed = rule.Trigger == ua.DataChangeTrigger.StatusValueTimestamp and not rule.DeadbandType
    return timed and new.SourceTimestamp != last_reported.SourceTimestamp
