"""Rule-based control, the baseline against which every other controller is measured."""

from __future__ import annotations

from dataclasses import dataclass

from wdnlab.control.protocol import Controller, Forecast, Plan
from wdnlab.network.orders import State


@dataclass(frozen=True)
class Rules(Controller):
    """Rule-based control: the file's own controls, rules and pump patterns."""

    name = "rules"
    label = "Rules"

    def plan(self, state: State, forecast: Forecast) -> Plan:
        return Plan({})
