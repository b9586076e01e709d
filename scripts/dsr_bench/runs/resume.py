"""Reusing the finished runs of trainers and learners: a built-in one's always, and a user's only with `resume`."""

import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from dsr_bench.execution.cache import CacheKey, ResultCache
from dsr_bench.methods.algorithms import Algorithm
from dsr_bench.methods.settings import format_settings
from dsr_bench.methods.status import Score
from dsr_bench.provenance import compute_checksum, compute_digest, get_installed_version, get_versions
from dsr_gym import InputWarning
from dsr_gym.support.option_names import option
from dsr_gym.support.wording import counted


class ResumeCache:
    """The scores of `algorithms` in `output_directory`.

    A key covers the configuration and the modules that are imported at the top. The modules and libraries that are
    imported later are known only afterwards, so they are stored with the score and checked when it is loaded.
    """

    def __init__(self, output_directory: Path | None, algorithms: Sequence[Algorithm], resume: bool) -> None:
        self._cache = ResultCache(output_directory)
        self._resume = resume
        self._get_version = cache(get_installed_version)
        self._source_digests = {
            algorithm.label: algorithm.compute_source_digest() if output_directory else None for algorithm in algorithms
        }
        # Resuming an earlier run must not retrain silently.
        expects_matches = resume and self._cache.exists()
        self._match_counts = Counter({each.label: 0 for each in algorithms if each.user_code and expects_matches})
        for label, digest in self._source_digests.items() if resume and output_directory else ():
            if digest is None:
                message = f"{label} cannot be resumed, because it cannot be pickled; name it as module:function"
                warnings.warn(message, InputWarning, stacklevel=4)

    def get_source_digest(self, algorithm: Algorithm) -> str:
        return self._source_digests[algorithm.label] or ""

    def create_key(self, algorithm: Algorithm, score_type: type[Score], *configuration: object) -> CacheKey | None:
        if not (source_digest := self.get_source_digest(algorithm)):
            return None
        method = algorithm.label, source_digest, format_settings(algorithm.settings)
        return CacheKey(score_type, compute_digest(method, get_versions(), *configuration))

    def load(self, algorithm: Algorithm, keys: Iterable[CacheKey | None]) -> Any:
        """Return the first score under `keys` that may be reused, or None."""
        scores = filter(None, map(self._cache.load, keys))
        score = next((score for score in scores if self._is_current(score, algorithm)), None)
        if score and algorithm.user_code:
            self._match_counts[algorithm.label] += 1
        return replace(score, is_reused=True) if score and (self._resume or not algorithm.user_code) else None

    def save(self, algorithm: Algorithm, key: CacheKey | None, score: Score) -> None:
        # A module that exists only on a worker cannot be checked.
        checksums = {path: value for path, value in score.source_checksums.items() if _locate(algorithm, path).exists()}
        self._cache.save(key, replace(score, source_checksums=checksums, library_digest=self._digest_libraries(score)))

    def report_matches(self, noun: str) -> None:
        """Say how many finished runs of each of the user's algorithms are reused, or could be."""
        for label, count in self._match_counts.items():
            matches = f"{counted(count, f'finished {noun}')} of {label}"
            if not count:
                message = f"no finished {noun} of {label} has the same source, settings and options, so none is reused"
            elif self._resume:
                message = f"reusing {matches}"
            else:
                message = f"repeating {matches} with the same source and settings; {option('resume', True)} skips that"
            warnings.warn(message, InputWarning, stacklevel=4)

    def _is_current(self, score: Score, algorithm: Algorithm) -> bool:
        paths = score.source_checksums
        try:
            checksums = {path: compute_checksum(_locate(algorithm, path).read_bytes()) for path in paths}
        except OSError:
            return False
        return checksums == score.source_checksums and score.library_digest == self._digest_libraries(score)

    def _digest_libraries(self, score: Score) -> str:
        return compute_digest({name: self._get_version(name) for name in score.libraries})


def _locate(algorithm: Algorithm, source_path: str) -> Path:
    assert algorithm.user_code is not None
    return Path(algorithm.user_code.loader.directory, source_path)
