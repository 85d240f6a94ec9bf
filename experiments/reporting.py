"""The command line and the output that all experiment scripts share."""

import argparse
import json
from pathlib import Path

import matplotlib.pyplot as plt

from experiments.systems import data_folder


class Report:
    """Prints Markdown, and keeps it, its tables as JSON and the figures in the output folder."""

    def __init__(self, name, description, argv=None):
        parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=description)
        parser.add_argument("--quick", action="store_true", help="few runs: a check, not a result")
        parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
        parser.add_argument(
            "--data", type=Path, default=data_folder(), help="the folder of the measured records"
        )
        options = parser.parse_args(argv)
        self.name, self.quick, self.out, self.data = name, options.quick, options.out, options.data
        self.out.mkdir(parents=True, exist_ok=True)
        self._page = self.out / f"{name}.md"
        self._tables = []
        self._page.write_text("", encoding="utf-8")
        self.text(f"# {description.splitlines()[0]}")

    def runs(self, full, quick=4):
        return quick if self.quick else full

    def measured(self, name):
        """The path of a measured record, or None, with a note, if it is absent."""
        if (self.data / name).exists():
            return self.data / name
        self.text(f"Skipped: {name} was not found. Pass its folder as `--data`.")
        return None

    def text(self, paragraph):
        print(paragraph, end="\n\n", flush=True)
        with self._page.open("a", encoding="utf-8") as page:
            page.write(paragraph + "\n\n")

    def table(self, title, header, rows):
        def line(cells):
            return (
                "| "
                + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells)
                + " |"
            )

        rows = [list(row) for row in rows]
        self._tables.append([header, *rows])
        self._page.with_suffix(".json").write_text(json.dumps(self._tables, default=str))
        self.text(f"## {title}")
        self.text("\n".join(map(line, [header, ["---"] * len(header), *rows])))

    def figure(self, name, figure):
        file = f"{self.name}_{name}.png"
        figure.savefig(self.out / file, dpi=110, bbox_inches="tight")
        plt.close(figure)
        self.text(f"![{name}]({file})")
