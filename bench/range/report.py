"""The results as Markdown tables, and as a chart."""

from __future__ import annotations

from collections.abc import Callable
from statistics import fmean

from events import KINDS
from fronts import TITLES
from trial import Result

Measure = Callable[[Result], float]
GROUPS: dict[str, Measure] = {"earlier visitors": lambda r: r.earlier, "newcomers": lambda r: r.new}
COLOURS = {"none": "#9aa0a6", "limit": "#e0a030", "cache": "#5b9bd5", "gate": "#7fbf7f", "proxy": "#1a7f37"}


def of(results: list[Result], front: str, kind: str) -> list[Result]:
    names = {event.__name__ for event in KINDS[kind]}
    return [r for r in results if r.front == front and r.event in names]


def fronts_in(results: list[Result]) -> list[str]:
    return list(dict.fromkeys(r.front for r in results))


def markdown(rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])


def cell(results: list[Result], measure: Measure, worst: Callable[[list[float]], float] = min) -> str:
    """The mean, and the worst case."""
    values = [measure(r) for r in results]
    return f"{fmean(values):.1%}" + (f" ({worst(values):.0%})" if len(values) > 1 else "")


def summary(results: list[Result]) -> str:
    fronts = fronts_in(results)
    rows = [["Mean (worst case)", *(TITLES[front] for front in fronts)]]
    for kind in KINDS:
        each = [of(results, front, kind) for front in fronts]
        if not all(each):
            continue
        served = GROUPS | ({"apps": lambda r: r.apps} if kind == "Floods" else {})
        rows += [[f"{kind}: {who} served", *(cell(some, measure) for some in each)] for who, measure in served.items()]
        if len(KINDS[kind]) > 1:
            rows.append([f"{kind}: people challenged", *(cell(some, lambda r: r.challenged, max) for some in each)])
        if kind == "Harmless events":
            rows.append([f"{kind}: old pages", *(cell(some, lambda r: r.old, max) for some in each)])
    counts: dict[str, Measure] = {
        "Cases with an honest address banned": lambda r: r.banned,
        "Cases with one visitor's page shown to another": lambda r: r.leaks,
        "Cases in which this machine was too busy": lambda r: r.was_too_busy,
    }
    for title, count in counts.items():
        rows.append([title, *(str(sum(count(r) > 0 for r in results if r.front == front)) for front in fronts)])
    return markdown(rows)


def cases(results: list[Result]) -> str:
    rows = [["Front", "Case", "Earlier visitors", "Newcomers", "Apps", "Challenged", "What was drawn"]]
    for r in results:
        shares = (f"{value:.0%}" for value in (r.earlier, r.new, r.apps, r.challenged))
        rows.append([r.front, r.event, *shares, r.story + "; the machine was too busy" * r.was_too_busy])
    return markdown(rows)


def chart(results: list[Result]) -> str:
    """An SVG of the floods: a bar for each front's mean, and a dot for each case."""
    left, width, step, top = 130, 480, 26, 62
    parts = []
    for group, measure in GROUPS.items():
        parts.append(f'<text x="10" y="{top}" font-weight="bold">{group.capitalize()}</text>')
        for front in fronts_in(results):
            top += step
            values = [measure(r) for r in of(results, front, "Floods")] or [0]
            parts += [
                f'<text x="{left - 8}" y="{top}" text-anchor="end">{TITLES[front]}</text>',
                f'<rect x="{left}" y="{top - 14}" width="{width}" height="18" fill="#f0f0f0"/>',
                f'<rect x="{left}" y="{top - 14}" width="{width * fmean(values):.1f}" height="18" '
                f'fill="{COLOURS[front]}"/>',
                *(
                    f'<circle cx="{left + width * value:.1f}" cy="{top - 5}" r="3" fill="white" stroke="#222"/>'
                    for value in values
                ),
                f'<text x="{left + width + 12}" y="{top}">{fmean(values):.1%}, at worst {min(values):.0%}</text>',
            ]
        top += step + 10
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="790" height="{top - 20}" font-family="sans-serif" '
            'font-size="14" fill="#222">',
            '<rect width="100%" height="100%" fill="white"/>',
            '<text x="10" y="26" font-size="16">Page views served in time during modelled floods. '
            "A bar is the mean, and each dot one flood.</text>",
            *parts,
            "</svg>\n",
        ]
    )
