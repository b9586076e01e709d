"""The digests and versions that identify the code behind a result."""

import hashlib
import json
import platform
import sys
from functools import cache
from importlib import metadata

from dsr_gym import __version__
from dsr_gym.support.source_digest import SOURCES_AT_IMPORT, digest_sources

_LIBRARIES = ("numpy", "scipy", "numba", "highspy", "gymnasium", "torch", "stable-baselines3")
_SHORT_DIGEST_LENGTH = 16
_BENCH_SOURCES_AT_IMPORT = digest_sources("dsr_bench")


def compute_digest(*parts: object) -> str:
    """Return the SHA-256 of values that JSON can serialise."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def compute_checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def get_source_digest() -> str:
    """Return the digest of the dsr-gym code that this process imported, even if its files were edited since."""
    return compute_digest(SOURCES_AT_IMPORT, _BENCH_SOURCES_AT_IMPORT)


def check_source_digest(expected: str) -> None:
    """Raise `RuntimeError` unless this worker runs the same dsr-gym code as the client."""
    if get_source_digest() != expected:
        raise RuntimeError("this worker runs other dsr-gym code than the client; install the same on both")


@cache
def get_versions() -> dict[str, str]:
    """Return the versions of dsr-gym, its source, Python and its installed dependencies."""
    source = get_source_digest()[:_SHORT_DIGEST_LENGTH]
    libraries = {name: version for name in _LIBRARIES if (version := get_installed_version(name))}
    return {"dsr-gym": __version__, "source": source, "python": platform.python_version()} | libraries


def get_imported_versions() -> dict[str, str]:
    """Return the version of each installed distribution that this process has imported."""
    packages = [name for name in list(sys.modules) if "." not in name and not name.startswith("_")]
    distributions = [name for package in packages for name in _get_distributions_by_package().get(package, [])]
    return {name: _get_loaded_version(name) for name in distributions if name and name != "dsr-gym"}


def get_installed_version(distribution: str) -> str:
    """Return the version of `distribution`, or an empty string if it is not installed."""
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return ""


_get_distributions_by_package = cache(metadata.packages_distributions)
# A library that is upgraded while this process runs stays loaded in its old version.
_get_loaded_version = cache(get_installed_version)
