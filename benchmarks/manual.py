"""Copy the tables in `benchmarks/results/` into the manual: `python -m benchmarks.manual`.

A page holds each between the lines `<!-- NAME -->` and `<!-- end -->`, for the file `NAME.md`.
"""

import re

from benchmarks.harness import RESULTS, ROOT

SLOT = re.compile(r"^<!-- ([\w-]+) -->\n.*?^<!-- end -->$", re.MULTILINE | re.DOTALL)


def filled(slot):
    if not (result := RESULTS / f"{slot[1]}.md").exists():
        return slot[0]
    _, hardware, table = result.read_text().strip().split("\n\n")
    return f"<!-- {slot[1]} -->\n\n{table}\n\nOn {hardware}.\n\n<!-- end -->"


if __name__ == "__main__":
    for page in (ROOT / "docs").rglob("*.md"):
        page.write_text(SLOT.sub(filled, page.read_text()))
