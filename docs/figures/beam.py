"""Draw the figure of `sparse-newton.md`, by running the code on that page: `python docs/figures/beam.py`."""

import re
from pathlib import Path

HERE = Path(__file__).parent

if __name__ == "__main__":
    blocks = re.findall(r"^```python\n(.*?)^```", (HERE.parent / "sparse-newton.md").read_text(), re.M | re.S)
    exec("\n".join(blocks), names := {})
    names["figure"].savefig(HERE / "beam.png", dpi=100)
