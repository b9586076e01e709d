"""All that the general agent sees of a state, in one row of numbers."""

from typing import NamedTuple

import numpy as np

from dsr_agents.networks.crowd_features import crowd_entries, crowd_features
from dsr_agents.networks.scenario_tables import Tables, tables_of
from dsr_agents.networks.shortlist_features import favour_empty_services, shortlist
from dsr_gym.scenario.observations import ParsedObservations
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support.arrays import Array, Ints


class Sight(NamedTuple):
    """What an agent is shown, which depends on the format of its run.

    Attributes:
        crowds: whether it has features for curves that rise.
        empty_services: whether the best empty services have places of their own on the shortlist.
    """

    crowds: bool = True
    empty_services: bool = True


class View(NamedTuple):
    """What the agent sees of a batch of states.

    Attributes:
        features: the overall ones, and then those of each entry of the shortlist.
        actions: each entry's, (B, LENGTH); 0 for an empty entry.
        crowd_sums: what the critic reads of the crowds.
    """

    features: Array
    actions: Ints
    crowd_sums: Array


def view(tables: Tables, rows: Ints, period: Ints, queues: Ints, sight: Sight) -> View:
    """What the agent sees of these states, each of the scenario in its row."""
    batch = len(queues)
    if not sight.crowds:
        overall, entries, actions = shortlist(tables, rows, period, queues, np.zeros(queues.shape, bool))
        features = np.hstack([overall, entries.reshape(batch, -1)])
        return View(features=features, actions=actions, crowd_sums=np.zeros((batch, 0), np.float32))
    crowds = crowd_features(tables, rows, period, queues)
    favoured = crowds.hopeful
    if sight.empty_services:
        favour_empty_services(tables, rows, period, queues, favoured)
    overall, entries, actions = shortlist(tables, rows, period, queues, favoured)
    entries = np.concatenate([entries, crowd_entries(crowds, actions)], axis=2)
    features = np.hstack([overall, crowds.overall, entries.reshape(batch, -1)])
    return View(features=features, actions=actions, crowd_sums=crowds.sums)


def view_of(model: ModelArrays, seen: ParsedObservations, sight: Sight) -> View:
    """What the agent sees of observations of one scenario."""
    return view(tables_of(model), np.zeros(len(seen.queues), np.int64), seen.period, seen.queues, sight)
