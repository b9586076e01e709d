"""One instance of the problem."""

import hashlib
import itertools
import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dsr_gym.scenario import file_format, variation
from dsr_gym.scenario.added_fields import added_fields, changed_fields
from dsr_gym.scenario.moments import check_moment
from dsr_gym.scenario.routing import Routing
from dsr_gym.support.arrays import Observations
from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.safe_writing import PathLike, write_atomically


@dataclass(frozen=True, kw_only=True)
class Service:
    """One service, with the fields of the scenario file. It is validated when a `Scenario` takes it.

    Args:
        name: the name that tables and pictures show.
        revenue: r, what a customer pays who is served in time.
        join_prob: p, the chance of joining an empty queue. At the length q it is p·γ^(−q/ξ).
        join_curve: instead of `join_prob`, the chance at the queue lengths 0, 1, …. The last holds from there on.
        service_prob: ξ, the chance of serving one customer in a period.
        capacity_pmf: instead of `service_prob`, the chances of being able to serve 0, 1, … customers.
        initial_queue: the customers who are there at the start, and bring no revenue.
    """

    name: str | None = None
    revenue: float
    join_prob: float | None = None
    join_curve: tuple[float, ...] | None = None
    service_prob: float | None = None
    capacity_pmf: tuple[float, ...] | None = None
    initial_queue: int = 0

    @property
    def capacity_law(self) -> tuple[float, ...]:
        """P(B = 0), P(B = 1), …, whichever way the capacity was given, without trailing zeros."""
        if self.service_prob is not None:
            return (1 - self.service_prob, self.service_prob)
        pmf = np.trim_zeros(np.array(self.capacity_pmf), "b")
        return tuple((pmf / math.fsum(pmf)).tolist())

    @property
    def mean_capacity(self) -> float:
        """The mean number of customers that it can serve in a period, which is the paper's ξ."""
        return self.service_prob or math.fsum(size * chance for size, chance in enumerate(self.capacity_law))


def _entry(service: Service) -> dict[str, Any]:
    """A service as the scenario file has it, without the fields that are at their defaults."""
    return {key: list(value) if isinstance(value, tuple) else value for key, value in changed_fields(service).items()}


def _runs(services: Iterable[Service]) -> list[tuple[Service, int]]:
    """Each run of equal services, as the service and its count."""
    return [(service, len(list(same))) for service, same in itertools.groupby(services)]


@dataclass(frozen=True, init=False, repr=False)
class Scenario:
    """An immutable, validated instance of the problem. The arguments are the keys of the scenario file.

    Args:
        horizon: T, the number of periods.
        arrival_prob: λ, the chance that a customer comes: one number, or one for each period. As an attribute, it
            always has one for each.
        services: each a `Service`, or a dict of its fields. A dict may have a `count`, which is expanded.
        gamma: γ > 1, how strongly a wait puts customers off. Needed when a service has `join_prob`.
        name, description: the text that tables and reports show.
        routing: where a log sent its customers; set by `fit_log`, and no part of the dynamics.

    Example:
        >>> pizzeria = Service(name="pizzeria", revenue=7, join_prob=0.9, service_prob=0.15)
        >>> lunch = Scenario(horizon=40, arrival_prob=0.9, gamma=1.1, services=[pizzeria])
        >>> lunch.vary(demand=0.5).arrival_prob[0]
        0.45
    """

    horizon: int
    arrival_prob: tuple[float, ...]
    services: tuple[Service, ...]
    gamma: float | None
    name: str
    description: str
    routing: Routing | None = None

    def __init__(
        self,
        *,
        horizon: int,
        arrival_prob: ArrayLike,
        services: Iterable[Service | Mapping[str, Any]],
        gamma: float | None = None,
        name: str = "scenario",
        description: str = "",
        routing: Routing | Mapping[str, Any] | None = None,
    ) -> None:
        entries = [_entry(service) if isinstance(service, Service) else service for service in services]
        data = {"horizon": horizon, "arrival_prob": arrival_prob, "services": entries, "gamma": gamma}
        logged = routing.to_dict() if isinstance(routing, Routing) else routing
        self._fill({**data, "name": name, "description": description, "routing": logged})

    def _fill(self, data: Mapping[str, Any]) -> None:
        """Validate the content of a scenario file, and set every field from it."""
        checked = file_format.validate(data)
        services: list[Service] = []
        for entry in checked.services:
            fields: dict[str, Any] = {}
            for key in entry.model_fields_set - {"count"}:
                value = getattr(entry, key)
                fields[key] = tuple(value) if type(value) is list else value
            services += [Service(**fields)] * entry.count
        vars(self).update((key, value) for key, value in vars(checked).items() if key != "format")
        vars(self).update(
            arrival_prob=tuple(checked.arrival_prob) * (checked.horizon // len(checked.arrival_prob)),
            services=tuple(services),
            name=checked.name or "scenario",
            description=checked.description or "",
            routing=Routing.from_entry(checked.routing) if checked.routing else None,
        )

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """The scenario that a file with this content describes.

        Args:
            data: the JSON object, as `to_dict` gives it.
        """
        scenario = cls.__new__(cls)
        scenario._fill(data)
        return scenario

    @classmethod
    def from_arrays(
        cls,
        *,
        horizon: int,
        arrival_prob: ArrayLike,
        gamma: float,
        revenue: ArrayLike,
        join_prob: ArrayLike,
        service_prob: ArrayLike,
        initial_queue: ArrayLike = 0,
        name: str = "scenario",
    ) -> Self:
        """The paper's basic model: exponential joining, and at most one customer served in a period.

        Args:
            horizon: T, the number of periods.
            arrival_prob: λ, the chance that a customer comes: one number, or one for each period.
            gamma: γ > 1, how strongly a wait puts customers off.
            revenue, join_prob, service_prob, initial_queue: as in `Service`: each one number for all, or one for each
                service.
            name: the name that tables and reports show.
        """
        given = {
            "revenue": revenue,
            "join_prob": join_prob,
            "service_prob": service_prob,
            "initial_queue": initial_queue,
        }
        try:
            columns = np.broadcast_arrays(*(np.atleast_1d(column) for column in given.values()))
        except ValueError:
            raise ScenarioError(f"{', '.join(given)} must each be one number, or one per service") from None
        services = [dict(zip(given, row, strict=True)) for row in zip(*columns, strict=True)]
        return cls(horizon=horizon, arrival_prob=arrival_prob, gamma=gamma, services=services, name=name)

    def vary(
        self,
        *,
        horizon: int | None = None,
        gamma: float | None = None,
        arrival_prob: ArrayLike | None = None,
        demand: float | None = None,
        speed: float | None = None,
    ) -> Self:
        """A new scenario of the same name, with these changes. Nothing is clipped: what does not fit is refused.

        Args:
            horizon: T. The profile of arrivals is stretched over it.
            gamma: γ. Only services with `join_prob` use it, and there must be one.
            arrival_prob: λ, as one number or one for each period of the new horizon.
            demand: multiplies λ, also a new one.
            speed: multiplies each service's chance of serving, and so its ξ.
        """
        data = self.to_dict()
        if gamma is not None:
            if all(service.join_prob is None for service in self.services):
                raise ScenarioError("gamma would change nothing: every service has a join_curve, and none a join_prob")
            data["gamma"] = gamma
        if speed is not None:
            data["services"] = variation.with_speed(data["services"], speed)
        if horizon is not None:
            data["horizon"] = file_format.validate(data | {"horizon": horizon, "arrival_prob": 0}).horizon
            data["arrival_prob"] = variation.stretched(self.arrival_prob, data["horizon"])
            if self.routing:
                data["routing"] = self.routing.stretched(self.horizon, data["horizon"]).to_dict()
        if arrival_prob is not None:
            data["arrival_prob"] = arrival_prob
        if demand is not None:
            data["arrival_prob"] = variation.with_demand(self.from_dict(data).arrival_prob, demand)
        return self.from_dict(data)

    def observation(self, period: int = 1, queues: ArrayLike | None = None, joined: bool = False) -> Observations:
        """What the environment shows at the start of a period, to ask a policy about that moment.

        Args:
            period: the number of the period, counted from 1.
            queues: the queue lengths; by default the initial ones.
            joined: whether a customer joined in the period before.
        """
        moment = check_moment(self.horizon, self.initial_queues, period, queues)
        if joined not in (False, True):
            raise ValueError(f"joined must be True or False, not {joined!r:.60}")
        return np.array([*moment.queues, moment.period / self.horizon, joined], dtype=np.float32)

    def remaining(self, period: int, queues: ArrayLike | None = None) -> Self:
        """The problem that is left at the start of a period.

        Args:
            period: the number of the period, counted from 1.
            queues: the queue lengths then, which become the initial ones; by default those of this scenario.
        """
        moment = check_moment(self.horizon, self.initial_queues, period, queues)
        lengths = zip(self.services, moment.queues.tolist(), strict=True)
        services = tuple(replace(service, initial_queue=length) for service, length in lengths)
        arrivals = self.arrival_prob[moment.period :]
        routing = self.routing.after(moment.period) if self.routing else None
        return replace(self, horizon=len(arrivals), arrival_prob=arrivals, services=services, routing=routing)

    @property
    def n_services(self) -> int:
        """The number of services, n."""
        return len(self.services)

    @property
    def initial_queues(self) -> tuple[int, ...]:
        """The length of each service's queue at the start."""
        return tuple(service.initial_queue for service in self.services)

    @cached_property
    def service_names(self) -> tuple[str, ...]:
        """A label for each service; those that share a name, or have none, are numbered."""
        names = [service.name or "service" for service in self.services]
        uses = Counter(names)
        return tuple(
            name if uses[name] == 1 and service.name else f"{name} {number}"
            for number, (name, service) in enumerate(zip(names, self.services, strict=True), start=1)
        )

    @cached_property
    def fingerprint(self) -> str:
        """A SHA-256 of the numbers; names, the description and the routing do not count, nor does a default."""
        entries: list[dict[str, Any]] = []
        counts: list[int] = []
        for service, count in _runs(self.services):
            entry = _entry(replace(service, name=None))
            if entries and entries[-1] == entry:
                counts[-1] += count
            else:
                entries.append(entry)
                counts.append(count)
        merged = list(zip(entries, counts, strict=True))
        numbers = [self.arrival_prob, self.gamma, merged, *sorted(added_fields(self).items())]
        return hashlib.sha256(json.dumps(numbers).encode()).hexdigest()

    def to_dict(self) -> dict[str, Any]:
        """The content of this scenario's file."""
        services = []
        for service, count in _runs(self.services):
            services.append(_entry(service) | ({"count": count} if count > 1 else {}))
        steady = len(set(self.arrival_prob)) == 1
        data = {
            "format": self.routing.format if self.routing else 1,
            "name": self.name,
            "description": self.description or None,
            "horizon": self.horizon,
            "gamma": self.gamma,
            "arrival_prob": self.arrival_prob[0] if steady else list(self.arrival_prob),
            "services": services,
            "routing": self.routing.to_dict() if self.routing else None,
        }
        return {key: value for key, value in data.items() if value is not None} | added_fields(self)

    def save(self, path: PathLike) -> None:
        """Write the scenario file, one service a line.

        Args:
            path: the file to write. An existing file is replaced.
        """
        write_atomically(path, self._as_json())

    def _as_json(self) -> str:
        data = self.to_dict()
        services = ",\n".join(f"    {json.dumps(entry, ensure_ascii=False)}" for entry in data.pop("services"))
        routing = data.pop("routing", None)
        tail = f',\n  "routing": {json.dumps(routing, ensure_ascii=False)}' if routing else ""
        head = "".join(f'  "{key}": {json.dumps(value, ensure_ascii=False)},\n' for key, value in data.items())
        return f'{{\n{head}  "services": [\n{services}\n  ]{tail}\n}}\n'

    @cached_property
    def _hash(self) -> int:
        """A hash of numbers alone, which is the same in every process. The fingerprint takes far longer."""
        services = [
            (s.revenue, s.join_prob or s.join_curve or 0, s.service_prob or s.capacity_pmf, s.initial_queue)
            for s in self.services
        ]
        return hash((self.arrival_prob, self.gamma or 0, *services))

    def __hash__(self) -> int:
        return self._hash

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r}: {self.n_services} services, {self.horizon} periods>"
