"""The scenario file format, and the messages for breaking it."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from dsr_gym.support import limits
from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.wording import suggestion

# Format 2 adds `routing`, and 3 its clock and groups. A scenario is written in the lowest format that holds it.
FORMAT = 3
SECONDS_IN_A_DAY = 86_400
# How far the chances of a capacity may sum from 1.
_PMF_TOLERANCE = 1e-6


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _listed(value: object) -> object:
    return value if isinstance(value, list) else [value]


_SCALARS = {float, int, str, type(None)}
Probability = Annotated[float, Field(ge=0, le=1)]
Customers = Annotated[float, Field(ge=0, le=1e15)]
Whole = Annotated[int, BeforeValidator(_whole)]
_STRICT = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class ServiceEntry(BaseModel):
    """One entry of a scenario file's `services`, which stands for `count` equal services."""

    model_config = _STRICT

    name: str | None = None
    revenue: float = Field(ge=0, le=limits.MAX_REVENUE)
    join_prob: Probability | None = None
    join_curve: list[Probability] | None = Field(None, min_length=1, max_length=limits.MAX_QUEUE)
    service_prob: float | None = Field(None, gt=0, le=1)
    capacity_pmf: list[Probability] | None = Field(None, min_length=1, max_length=limits.MAX_CAPACITY + 1)
    initial_queue: Whole = Field(0, ge=0, le=limits.MAX_QUEUE)
    count: Whole = Field(1, ge=1, le=limits.MAX_SERVICES)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if 0 < self.revenue < limits.MIN_REVENUE:
            raise ValueError(f"revenue: should be 0 or at least {limits.MIN_REVENUE:g}, not {self.revenue:g}")
        for one, other in (("join_prob", "join_curve"), ("service_prob", "capacity_pmf")):
            if (getattr(self, one) is None) == (getattr(self, other) is None):
                raise ValueError(f"give exactly one of {one} and {other}")
        if self.capacity_pmf is not None:
            total = math.fsum(self.capacity_pmf)
            # Three times 0.333333 is inside the tolerance, and outside it once in binary.
            if round(abs(total - 1), 12) > _PMF_TOLERANCE:
                raise ValueError(f"capacity_pmf must sum to 1, not {total:.9g}")
            if self.join_prob is not None and not any(self.capacity_pmf[1:]):
                raise ValueError("capacity_pmf has mean 0, so join_prob defines no curve; give join_curve")
        return self


class RoutingEntry(BaseModel):
    """The `routing` of a scenario file. `Routing` describes its fields."""

    model_config = _STRICT

    periods: list[Annotated[Whole, Field(ge=0, le=limits.MAX_HORIZON)]] = Field(min_length=1)
    sent: dict[str, list[Customers]] = Field(min_length=1)
    unsent: list[Customers] | None = None
    cautions: list[str] = []
    opens: float = Field(0, ge=0, lt=SECONDS_IN_A_DAY)
    seconds: float | None = Field(None, gt=0)
    groups: dict[str, str] = {}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        lists = {f"sent[{name!r}]": numbers for name, numbers in self.sent.items()} | {"unsent": self.unsent}
        for name, numbers in lists.items():
            if numbers is not None and len(numbers) != len(self.periods):
                raise ValueError(
                    f"{name} needs a number for each of `periods` ({len(self.periods)}), not {len(numbers)}"
                )
        if self.groups and set(self.groups) != set(self.sent):
            raise ValueError("groups must have the same names as sent")
        if not any(map(any, self.sent.values())):
            raise ValueError("sent is 0 everywhere")
        return self


class ScenarioFile(BaseModel):
    """The content of a scenario file."""

    model_config = _STRICT

    format: Whole = Field(FORMAT, ge=1)
    name: str | None = None
    description: str | None = None
    horizon: Whole = Field(ge=1, le=limits.MAX_HORIZON)
    gamma: float | None = Field(None, gt=1)
    arrival_prob: Annotated[list[Probability], BeforeValidator(_listed)]
    services: list[ServiceEntry] = Field(min_length=1, max_length=limits.MAX_SERVICES)
    routing: RoutingEntry | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        total = sum(service.count for service in self.services)
        if total > limits.MAX_SERVICES:
            raise ValueError(f"services: the counts add up to {total:,}; the limit is {limits.MAX_SERVICES:,}")
        if self.gamma is None and any(service.join_prob is not None for service in self.services):
            raise ValueError("gamma is needed when a service has join_prob")
        return self


def validate(data: Mapping[str, Any]) -> ScenarioFile:
    """Check a scenario's fields; the error names the service and the field."""
    plain = _plain(data, depth=4)
    version = plain.get("format")
    if isinstance(version, int | float) and version > FORMAT:
        raise ScenarioError(f"format: {version} is newer than this dsr-gym reads ({FORMAT}); upgrade dsr-gym")
    try:
        checked = ScenarioFile.model_validate(plain)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise ScenarioError(_explain(first, plain)) from None
    if isinstance(plain["arrival_prob"], list) and len(checked.arrival_prob) != checked.horizon:
        raise ScenarioError(
            f"arrival_prob: give one number or one per period ({checked.horizon}), "
            f"not a list of {len(checked.arrival_prob)}"
        )
    return checked


def _plain(value: Any, depth: int) -> Any:
    """NumPy values, tuples and mappings as the types that JSON gives."""
    if isinstance(value, (np.ndarray, np.generic)) or hasattr(value, "to_numpy"):
        return np.asarray(value).tolist()
    # Most items are scalars, and a call for each would double the time.
    if depth and isinstance(value, (dict, Mapping)):
        return {key: item if type(item) in _SCALARS else _plain(item, depth - 1) for key, item in value.items()}
    if depth and isinstance(value, list | tuple):
        return [item if type(item) in _SCALARS else _plain(item, depth - 1) for item in value]
    return value


def _explain(problem: Mapping[str, Any], data: dict[str, Any]) -> str:
    """One of pydantic's errors as a message: where it is, and what is wrong there."""
    path = list(problem["loc"])
    place = []
    known = list(ScenarioFile.model_fields)
    if len(path) > 1 and path[0] == "services":
        index = path[1]
        entry = data["services"][index]
        name = entry.get("name") if isinstance(entry, dict) else None
        place.append(f"service {index + 1}" + (f" ({name!r})" if name else ""))
        path = path[2:]
        known = list(ServiceEntry.model_fields)
    elif len(path) > 1 and path[0] == "routing":
        place.append("routing")
        path = path[1:]
        known = list(RoutingEntry.model_fields)
    if problem["type"] == "extra_forbidden":
        return ": ".join([*place, f"unknown key {path[0]!r}; {suggestion(path[0], known)}"])
    if path:
        scalar = path[0] == "arrival_prob" and not isinstance(data.get("arrival_prob"), list)
        place.append(str(path[0]) + (f"[{path[1]}]" if len(path) > 1 and not scalar else ""))
    if problem["type"] == "value_error":
        reason = str(problem["ctx"]["error"])
    elif problem["type"] == "missing":
        reason = "is missing"
    elif problem["type"] == "model_type":
        fields = "periods and sent" if path == ["routing"] else "revenue, joining and capacity fields"
        reason = f"should be an object with {fields}"
    elif problem["type"] in ("too_long", "too_short"):
        reason = problem["msg"].replace("List ", "").replace(" after validation", "")
    else:
        reason = f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r:.60}"
    return ": ".join([*place, reason])
