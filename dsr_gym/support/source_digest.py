"""Which code is installed. A version number would miss edits to a checkout."""

import hashlib
import importlib.util
from pathlib import Path

_PACKAGES_WITH_KERNELS = ("dsr_gym", "dsr_baselines", "dsr_agents", "dsr_logs")


def digest_sources(*packages: str) -> str:
    """A SHA-256 of the packages' Python files as they are on disk now. It imports none of them."""
    digest = hashlib.sha256()
    for package in packages or _PACKAGES_WITH_KERNELS:
        spec = importlib.util.find_spec(package)
        if spec is None or spec.origin is None:
            continue
        for file in sorted(Path(spec.origin).parent.rglob("*.py"), key=Path.as_posix):
            # An editor's lock is a link that leads nowhere.
            if file.is_file():
                digest.update(file.read_bytes().replace(b"\r\n", b"\n") + b"\0")
    return digest.hexdigest()


SOURCES_AT_IMPORT = digest_sources()
