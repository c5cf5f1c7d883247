"""How much memory this process may take: the least of the machine's, its cgroup's and what `ulimit` allows."""

import sys
from contextlib import suppress
from pathlib import Path, PurePosixPath


def total_memory() -> int:
    """Bytes. Settings derive from this and not from what is free, so that runs repeat."""
    import psutil  # slow to import, and small files never ask

    return min([psutil.virtual_memory().total, *cgroup_limits(), *_ulimits().values()])


def free_memory() -> int:
    """Bytes that can be allocated now."""
    import psutil

    used = psutil.Process().memory_info()
    in_cgroups = [limit - used.rss for limit in cgroup_limits()]
    under_ulimits = [limit - getattr(used, kind, used.rss) for kind, limit in _ulimits().items()]
    return min([psutil.virtual_memory().available, *in_cgroups, *under_ulimits])


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The limits of the process's cgroup and of each above it. Slurm sets one on the job, above that of its step."""
    files = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            own = PurePosixPath(group.lstrip("/"))
            if not controllers:  # version 2
                files += [root / "sys/fs/cgroup" / each / "memory.max" for each in (own, *own.parents)]
            elif "memory" in controllers.split(","):
                files += [
                    root / "sys/fs/cgroup/memory" / each / "memory.limit_in_bytes" for each in (own, *own.parents)
                ]
    limits = []
    for file in files:
        with suppress(OSError, ValueError):  # a container sees only part of the tree, and "max" is no limit
            limits.append(int(file.read_text()))
    return limits


def _ulimits() -> dict[str, int]:
    """Those that are set, by psutil's name of the memory that they count."""
    if sys.platform == "win32":
        return {}
    import resource

    limits = {"vms": resource.getrlimit(resource.RLIMIT_AS)[0], "data": resource.getrlimit(resource.RLIMIT_DATA)[0]}
    return {kind: limit for kind, limit in limits.items() if limit != resource.RLIM_INFINITY}


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"
