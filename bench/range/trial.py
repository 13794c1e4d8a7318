"""One case against one front, and how its honest clients fared."""

from __future__ import annotations

import asyncio
import random
import shutil
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from clients import Clients
from events import Event
from fronts import FRONTS, Stand
from origin import Origin
from world import HEADERS, ONSET, PAST, View, World

LATE_SHARE = 0.02  # a case in which more of the views began late says more of the machine than of the front


class Case(NamedTuple):
    event: Event
    front: str
    seed: int
    visits: list[list[View]]
    binary: str
    keep: Path | None


class Result(NamedTuple):
    event: str
    front: str
    story: str
    earlier: float  # the shares of the views that were served
    new: float
    apps: float
    challenged: float  # the share of the people
    old: float  # the share of the honest views that got a page made over a second before
    banned: int  # honest addresses
    leaks: int
    was_too_busy: bool


def write_past(w: World, path: Path, zero: float, is_timed: bool) -> None:
    """What nginx would have logged before the run. Under a flood most responses were slow or failed."""
    views = [(view, actor) for actor in w.actors for view in actor.views if PAST <= view.at < 0]
    load = sum(w.cost(view.target) for view, _ in views) / (w.workers * -PAST)
    lines = []
    for view, actor in views:
        for target in (view.target, *view.assets):
            took, status = w.cost(target) + 0.001, 200
            if load > 1 and w.cost(target):
                took, status = w.rng.choice([(w.rng.uniform(3, 8), 200), (8.0, 499), (0.001, 502)])
            method = "POST" if view.form and target == view.target else "GET"
            stamp = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(zero + min(-0.001, view.at + took)))
            lines.append(
                (
                    view.at + took,
                    f'{actor.address} - - [{stamp}] "{method} {target} HTTP/1.1" {status} 6 "-" '
                    f'"{actor.agent}"' + f' rt={took:.3f} urt="{took:.3f}"' * is_timed + "\n",
                )
            )
    path.write_text("".join(line for _, line in sorted(lines)))


def share(flags: Iterable[bool]) -> float:
    return fmean(values) if (values := list(flags)) else 1.0


async def trial(case: Case, folder: Path) -> Result:
    w = World(case.visits, random.Random(f"{case.event.__name__} {case.seed}"))
    is_timed = w.rng.random() < 0.75
    story = [
        case.event(w),
        f"{w.workers} {'cores' if w.shares else 'workers'}",
        w.caching,
        "no times in the log" * (not is_timed),
    ]
    start, stop, times = w.slowdown
    origin = Origin(
        w.workers,
        w.shares,
        lambda target: w.cost(target) * (times if start <= time.time() - zero < stop else 1),
        HEADERS[w.caching],
    )
    server = await asyncio.start_server(origin.connection, "127.0.0.1", 0, backlog=4096)
    stand = Stand(case.binary, folder, server.sockets[0].getsockname()[1], is_timed)
    write_past(w, folder / "access.log", zero := time.time(), is_timed)
    try:
        FRONTS[case.front](stand)
        await asyncio.sleep(2)
        clients, working = Clients(stand.port, w), asyncio.create_task(origin.run())
        await clients.play(w.actors, zero := time.time())
        working.cancel()
        wrong = stand.banned() & {actor.address for actor in w.actors if actor.role != "bot"}
    finally:
        stand.stop()

    honest = [o for o in clients.outcomes if o.actor.role != "bot" and o.view.at >= ONSET]
    people = [o for o in honest if o.actor.role == "person"]
    known = {a.address for a in w.actors if any(PAST <= view.at < ONSET for view in a.views)}
    challenged = {o.actor.address for o in people if o.challenged}
    return Result(
        event=case.event.__name__,
        front=case.front,
        story="; ".join(filter(None, story)),
        earlier=share(o.served for o in people if o.actor.address in known),
        new=share(o.served for o in people if o.actor.address not in known),
        apps=share(o.served for o in honest if o.actor.role == "app"),
        challenged=len(challenged) / len({o.actor.address for o in people}),
        old=fmean(o.is_old for o in honest),
        banned=len(wrong),
        leaks=clients.leaks,
        was_too_busy=clients.late > LATE_SHARE,
    )


def run(case: Case) -> Result:
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch).chmod(0o755)  # nginx's workers may be another user's
        result = asyncio.run(trial(case, Path(scratch)))
        if case.keep:
            shutil.copytree(scratch, case.keep / f"{case.front}-{result.event}", dirs_exist_ok=True)
    return result
