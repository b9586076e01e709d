"""Fields added to `Scenario` or `Service`: at its default one changes nothing, and once set it must be known."""

from collections.abc import Collection
from dataclasses import fields
from typing import Any

# Every solver knows these. A new field does not belong here: name it as `known` in each solver that has learned it.
_OF_A_SCENARIO = ("horizon", "arrival_prob", "services", "gamma", "name", "description", "routing")
_OF_A_SERVICE = ("name", "revenue", "join_prob", "join_curve", "service_prob", "capacity_pmf", "initial_queue")


def changed_fields(record: Any, ignored: Collection[str] = ()) -> dict[str, Any]:
    """The fields of a dataclass that are not at their defaults."""
    defaults = {field.name: field.default for field in fields(record) if field.name not in ignored}
    return {name: getattr(record, name) for name, default in defaults.items() if getattr(record, name) != default}


def added_fields(scenario: Any) -> dict[str, Any]:
    """The scenario's own added fields that are set."""
    return changed_fields(scenario, _OF_A_SCENARIO)


def unknown_fields(scenario: Any, known: Collection[str] = ()) -> list[str]:
    """The added fields that the scenario or a service sets, apart from the `known` ones."""
    in_services = {name for service in scenario.services for name in changed_fields(service, _OF_A_SERVICE)}
    return sorted({*added_fields(scenario), *in_services} - {*known})
