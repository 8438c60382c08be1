"""Draw each tutorial's figure from the code on its page: `python docs/figures/tutorials.py [NAME ...]`."""

import re
import sys
from pathlib import Path

HERE = Path(__file__).parent

if __name__ == "__main__":
    for page in sorted((HERE.parent / "tutorials").glob("*.md")):
        if page.stem in sys.argv[1:] or not sys.argv[1:]:
            exec("\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)), names := {})
            names["figure"].savefig(HERE / f"{page.stem}.png", dpi=100)
