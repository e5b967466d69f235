"""Filling docs/performance.md from the records. `python -m bench.page` does so without measuring.

Only what stands between `<!-- NAME -->` and `<!-- end -->` is rewritten, and only if it has records.
"""

import re
from math import floor, log10

from bench import records as stored
from bench.race import ROOT

PAGE = ROOT / "docs" / "performance.md"


def _number(value, digits=3):
    return f"{value:,.{max(0, digits - 1 - floor(log10(value)))}f}" if value > 0 else "0"


def _comparisons(records):
    """Ratios are to the first run of each comparison, unless its record names another."""
    rows = [["Section", "Stations", "Run", "Rounds", "Seconds", "Peak GB", "Time ratio", "Memory ratio"]]
    rows.append(["---", "---:", "---", *["---:"] * 5])
    for record in records:
        runners = record["runners"]
        first = next(iter(runners))
        for name, own in runners.items():
            ratios, against = ["", ""], record.get("against", {}).get(name, first)
            if against and name != first:
                ratios = [_number(own[key] / runners[against][key], 2) for key in ("seconds", "peak")]
            title = [f"`{record['section']}`", f"{record['size']:,}"] if name == first else ["", ""]
            rows.append([*title, name, record["rounds"], _number(own["seconds"]), _number(own["peak"] / 1e9), *ratios])
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def _where_the_time_goes(record):
    """If a share s of the time has one core busy and the rest has all p, then s + (1 − s) p are busy on average."""
    own, cores = record["runners"]["`adjust`"], record["cores"]
    phases = {key.removeprefix("phase ").replace("_", " "): own[key] for key in own if key.startswith("phase ")}
    phases["start-up and the rest"] = max(0, own["seconds"] - sum(phases.values()))
    text = f"Seconds of `adjust`: {', '.join(f'{name} {seconds:.1f}' for name, seconds in phases.items())}."
    if cores > 1:
        busy = own["processor"] / own["seconds"]
        serial = min(1, (cores - busy) / (cores - 1))
        text += (
            f"\nIt keeps {busy:.2f} of {cores} cores busy, so {serial:.0%} of its time is serial or waits for the disk."
        )
    return text


def _blocks(records):
    headline = [record for record in records if record["section"] == "headline"]
    others = sorted((record for record in records if record not in headline), key=lambda record: record["section"])
    blocks = {"headline": f"{_comparisons(headline)}\n\n{_where_the_time_goes(headline[-1])}"} if headline else {}
    return blocks | ({"others": _comparisons(others)} if others else {})


def tables(records):
    return "\n\n".join(_blocks(records).values())


def write(records, path):
    machines = dict.fromkeys(record["machine"] for record in records)
    blocks = _blocks(records) | {"hardware": f"Measured on {', and on '.join(machines)}."}

    def filled(match):
        return f"<!-- {match[1]} -->\n\n{blocks[match[1]]}\n\n<!-- end -->" if match[1] in blocks else match[0]

    marked = re.compile(r"<!-- (\w+) -->.*?<!-- end -->", re.DOTALL)
    if path.exists():
        text = path.read_text("utf-8")
    else:  # the prose, without another machine's figures
        text = marked.sub(r"<!-- \1 -->\nNot measured.\n<!-- end -->", PAGE.read_text("utf-8"))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(marked.sub(filled, text), "utf-8")


if __name__ == "__main__":
    if not (found := stored.load(stored.FOLDER)):
        raise SystemExit(f"There are no records in {stored.FOLDER}; run `pytest bench` first.")
    write(found, PAGE)
