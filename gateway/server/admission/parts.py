"""The parts that all requests' admissions share."""

from collections.abc import Callable
from typing import NamedTuple

from gateway.backends.fleet import Fleet
from gateway.server.admission.dispatcher import Dispatcher
from gateway.server.admission.events import EventSizes
from gateway.server.admission.models import ModelViews
from gateway.server.admission.quota import Charge
from gateway.server.admission.sizing import Sizer
from gateway.server.admission.stored import StoredResponses
from gateway.server.intake.bodies import Bodies


class Parts(NamedTuple):
    fleet: Fleet
    views: ModelViews
    bodies: Bodies
    sizer: Sizer
    dispatcher: Dispatcher
    stored: StoredResponses
    event_sizes: EventSizes
    new_charge: Callable[[], Charge]
    draining: Callable[[], bool]
