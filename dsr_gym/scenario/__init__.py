"""Instances of the problem: their definition, file format and observations; the suite, and generated ones."""

# Pickles, such as those inside users' SB3 zips, may name the two classes here.
from dsr_gym.scenario.definition import Scenario, Service

__all__ = ["Scenario", "Service"]
