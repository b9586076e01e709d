import pytest

from dsr_gym import fit_log
from example_logs import PERIOD


@pytest.fixture
def fit(tmp_path):
    def run(log, period=PERIOD, **options):
        log.to_csv(tmp_path / "log.csv", index=False)
        return fit_log(tmp_path / "log.csv", period, **options)

    return run
