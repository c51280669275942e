"""Time and memory, as ratios to the peers and to other yardsticks in the same run.

python -m benchmarks.speed [CASE ...] [--seeds 20] [--first 970000] [--peers NAME ...]
"""

import argparse
import os
import platform
from importlib.metadata import version

from benchmarks import peers, races, sizes

CASES = {
    case.__name__: case
    for case in (
        *(races.exact, races.hard, races.noisy),
        *(sizes.memory, sizes.rows, sizes.terms, sizes.evaluation, sizes.startup, sizes.workers),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=970_000)
    parser.add_argument("--peers", nargs="*", choices=peers.PEERS, default=list(peers.PEERS))
    options = parser.parse_args()
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    rivals = {name: peer for name, peer in peers.installed().items() if name in options.peers}
    packages = ("numpy", "scipy", *(peer.module for peer in rivals.values()))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    print(", ".join(f"{name} {version(name)}" for name in packages))
    if missing := [name for name in options.peers if name not in rivals]:
        print(f"Left out, as not installed: {', '.join(missing)}. `make speed` installs them.")
    for name in options.cases or CASES:
        print(f"\n## {name}\n\n{CASES[name].__doc__}\n")
        for line in CASES[name](range(options.first, options.first + options.seeds), rivals):
            print(line, flush=True)


if __name__ == "__main__":
    main()
