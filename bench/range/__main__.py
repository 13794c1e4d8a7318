"""Does the site stay up? Plays floods and crowds in real time against a modelled application, with each defence.

It needs nginx and an otherwise idle machine, and sends only to what it has started on loopback.
A case takes two minutes. bench/README.md says what is measured.
"""

from __future__ import annotations

import argparse
import lzma
import os
import random
import resource
import shutil
import subprocess
import sys
from multiprocessing import Pool
from pathlib import Path

import report
import trial
import visits
from events import KINDS
from fronts import FRONTS
from world import View, as_views

PROJECT = Path(__file__).resolve().parents[2]
SIMULATED = PROJECT / "examples" / "simulated-flood.log.gz"
FEWEST_VISITS = 50
CASES_PER_CORE = 6


def arguments() -> argparse.Namespace:
    cli = argparse.ArgumentParser(prog="python3 bench/range", description=__doc__)
    cli.add_argument("--front", action="append", choices=FRONTS, help="may be repeated [default: all but the gate]")
    cli.add_argument("--case", action="append", choices=[event.__name__ for kind in KINDS.values() for event in kind])
    cli.add_argument("--log", type=Path, help="take the visits from this Common or Combined log, not a simulated one")
    cli.add_argument("--seed", type=int, default=random.randrange(10**6))
    cli.add_argument("--binary", type=Path, help="[default: a release build, which is made first]")
    cli.add_argument("--jobs", type=int, default=CASES_PER_CORE * (os.cpu_count() or 1), help="cases at once")
    cli.add_argument("--chart", type=Path, default=PROJECT / "target" / "range.svg", metavar="FILE")
    cli.add_argument("--keep", type=Path, metavar="FOLDER", help="keep each case's logs and state here")
    return cli.parse_args()


def read_visits(log: Path | None) -> list[list[View]]:
    bots = frozenset() if log else frozenset(SIMULATED.with_name("simulated-flood.bots").read_text().split())
    try:
        found = [views for visit in visits.read(log or SIMULATED, bots) if (views := as_views(visit))]
    except (OSError, EOFError, lzma.LZMAError) as error:
        sys.exit(f"cannot read {log}: {error}")
    if len(found) < FEWEST_VISITS:
        sys.exit(f"{log} has {len(found)} visits in the Common or Combined format, and {FEWEST_VISITS} are needed")
    return found


def main() -> None:
    args = arguments()
    os.environ["PATH"] += ":/usr/sbin"
    if not shutil.which("nginx"):
        sys.exit("this needs nginx, which Debian has as nginx-light")
    found = read_visits(args.log)
    if not args.binary:
        subprocess.run(["cargo", "build", "--release", "--locked"], cwd=PROJECT, check=True)
    binary = str((args.binary or PROJECT / "target" / "release" / "botbuster").resolve())
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    events = [event for kind in KINDS.values() for event in kind if not args.case or event.__name__ in args.case]
    fronts = args.front or ["none", "limit", "cache", "proxy"]
    cases = [trial.Case(event, front, args.seed, found, binary, args.keep) for front in fronts for event in events]
    results = []
    with Pool(args.jobs) as pool:
        for result in pool.imap(trial.run, cases):
            results.append(result)
            print(f"{len(results)} of {len(cases)} cases", end="\r", file=sys.stderr)
    print(report.cases(results), f"Seed {args.seed}", report.summary(results), sep="\n\n")
    args.chart.parent.mkdir(parents=True, exist_ok=True)
    args.chart.write_text(report.chart(results))
    print(f"The chart is in {args.chart}", file=sys.stderr)


if __name__ == "__main__":
    main()
