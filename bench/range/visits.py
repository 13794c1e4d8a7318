"""Cuts an access log in the Common or Combined format into visits."""

from __future__ import annotations

import gzip
import lzma
import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import TextIO

LINE = re.compile(r'(\S+) \S+ \S+ \[([^\]]+)\] "[A-Z]+ (/[^\s"]*)')
PAUSE_S = 1800  # after so long a pause, a client begins another visit
LONGEST_S = 600
VISITS_PER_CLIENT = 3  # one feed reader that polls all month must not turn into a fleet of them
MOST_LINES = 500_000
LOGIN_PROBE = re.compile(r"wp-login|xmlrpc|/administrator")  # whoever asks for these is most likely a bot

Visit = list[tuple[float, str]]  # the seconds since the visit began, and the target


def opened(path: Path) -> TextIO:
    if path.suffix == ".xz":
        return lzma.open(path, "rt", encoding="latin-1")
    if path.suffix == ".gz":
        return gzip.open(path, "rt", encoding="latin-1")
    return path.open(encoding="latin-1")


def requests(path: Path) -> Iterator[tuple[str, float, str]]:
    """The client, the time and the target of each line that can be read."""
    with opened(path) as lines:
        for _, line in zip(range(MOST_LINES), lines, strict=False):
            if found := LINE.match(line):
                try:
                    yield found[1], datetime.strptime(found[2], "%d/%b/%Y:%H:%M:%S %z").timestamp(), found[3]
                except ValueError:
                    continue


def read(path: Path, bots: frozenset[str] = frozenset()) -> list[Visit]:
    by_client: dict[str, Visit] = defaultdict(list)
    for client, at, target in requests(path):
        by_client[client].append((at, target))
    visits: list[Visit] = []
    for client, asked in by_client.items():
        if client in bots or any(LOGIN_PROBE.search(target) for _, target in asked):
            continue
        own: list[Visit] = []
        began = last = float("-inf")
        for at, target in sorted(asked, key=lambda request: request[0]):
            if at - last > PAUSE_S:
                own.append([])
                began = at
            if at - began <= LONGEST_S:
                own[-1].append((at - began, target))
            last = at
        visits += own[:VISITS_PER_CLIENT]
    return visits
