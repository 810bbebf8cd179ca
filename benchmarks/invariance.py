"""The invariances of every single-objective algorithm, or of those named, at default settings.

python benchmarks/invariance.py [NAME ...] [--update docs/design.md]
"""

import argparse
import re
from pathlib import Path

from common import sized

import evojax_suite as ejs

HEAD = """| algorithm | translation | scale | rotation | origin advantage | centre advantage |
|---|---|---|---|---|---|
"""


def row(name):
    found = ejs.design.check_algorithm(name)
    weaker = "in distribution" if found.rotation_in_distribution else "no"
    cells = [
        "yes" if found.translation else "no",
        "yes" if found.scale else "no",
        "yes" if found.rotation else weaker,
    ]
    for bias in ("origin_bias", "centre_bias"):
        factor = found.figures[bias]
        text = f"{factor:.1f}" if factor < 100 else f"{factor:.0e}"
        cells.append(f"**{text}**" if getattr(found, bias) else text)
    line = f"| `{name}` | {' | '.join(cells)} |\n"
    print(line, end="", flush=True)
    return line


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--update", type=Path, help="a page whose table gets these rows")
    arguments = parser.parse_args()
    print(HEAD, end="")
    rows = {name: row(name) for name in arguments.names or sized(ejs.algorithms.names(), ["random-search"])}
    if arguments.update:
        before, rest = arguments.update.read_text().split(HEAD)
        old = re.match(r"(\|.*\n)*", rest)[0]
        rows = {line.split("`")[1]: line for line in old.splitlines(keepends=True)} | rows
        table = "".join(rows[name] for name in ejs.algorithms.names() if name in rows)
        arguments.update.write_text(before + HEAD + table + rest[len(old) :])


if __name__ == "__main__":
    main()
