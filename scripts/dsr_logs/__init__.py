"""From users' files to scenarios and advice: fitting a log of customers, and importing a table of services."""

from dsr_logs.advice.advise import advise
from dsr_logs.advice.findings import Advice, Findings, Gain, load_advice
from dsr_logs.fitting.checking.check import FitCheck
from dsr_logs.fitting.fit import Fit
from dsr_logs.fitting.fit_log import fit_log
from dsr_logs.reading.service_table import import_services
from dsr_logs.rules.policy import Rule

__all__ = [
    "Advice",
    "Findings",
    "Fit",
    "FitCheck",
    "Gain",
    "Rule",
    "advise",
    "fit_log",
    "import_services",
    "load_advice",
]
