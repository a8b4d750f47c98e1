"""The peak memory of this process. It imports nothing that would add to it."""

import resource
from pathlib import Path


def peak_megabytes() -> float:
    """Linux's getrusage would include the parent's peak. Pages of mapped files count too."""
    if not (status := Path("/proc/self/status")).exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # macOS gives bytes
    return (
        next(int(line.split()[1]) for line in status.read_text().splitlines() if line.startswith("VmHWM")) * 1024 / 1e6
    )
