"""Put a study's report into docs/paper.md: `python -m benchmarks.paper_page small|full FOLDER`."""

import argparse
import re
import shutil
from pathlib import Path

from benchmarks.harness import hardware
from trainer.studies.folder import Folder
from trainer.studies.report import write_report

DOCS = Path(__file__).parents[1] / "docs"
AT_FULL_SIZE = ("Accuracy", "MSAE")  # three runs fill no other table


def section(preset: str, folder: Folder) -> str:
    """The report one heading level down, with its figures and tables copied beside the page."""
    _, summary, rest = write_report(folder).read_text().split("\n\n", 2)
    summary = re.sub(r"(?m)^The paper states.*\n?", "", summary).strip()
    parts = [part.strip() for part in re.split(r"(?m)^## ", rest)[1:]]
    if preset == "full":
        parts = [part.replace("\n", " at full size\n", 1) for part in parts if part.startswith(AT_FULL_SIZE)]
        parts = [re.sub(r"\n\n!\[[^]]*\]\(figure2.png\)", "", part) for part in parts]
    text = "Data: [runs.csv](runs.csv), [rounds.csv](rounds.csv).\n\n### " + "\n\n### ".join(parts)

    target, link = DOCS / "paper" / preset, r"\]\((\w+\.(?:png|csv))\)"
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir(parents=True)
    for name in re.findall(link, text):
        shutil.copy(folder.path / name, target)
    return f"{summary}\nMeasured on {hardware()}.\n\n" + re.sub(link, rf"](paper/{preset}/\1)", text)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper_page", description=__doc__)
    parser.add_argument("preset", choices=("small", "full"))
    parser.add_argument("folder", type=Path, help="the --out of `feddoa reproduce`")
    arguments = parser.parse_args()
    page, start = DOCS / "paper.md", f"<!-- {arguments.preset} -->\n"
    before, _, rest = page.read_text().partition(start)
    text = section(arguments.preset, Folder(arguments.folder))
    page.write_text(f"{before}{start}{text}\n{rest[rest.index('<!-- end -->') :]}")


if __name__ == "__main__":
    main()
