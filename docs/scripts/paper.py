"""The tables and figures of docs/validation.md, which it checks against the page and the paper.

Usage: python docs/scripts/paper.py [IMAGE_FOLDER]
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import jaxdm
from jaxdm.plots.figures import save_figure
from jaxdm.plots.paper import FIGURES
from jaxdm.studies.paper.numbers import headlines
from jaxdm.studies.paper.tables import comparison_tables

PAGE = Path(__file__).parents[1] / "validation.md"
# In percent of the true |f_p|: for the deviation, and for its upper and lower errors.
LARGEST_GAPS = (3, 4, 4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("images", type=Path, nargs="?")
    images = parser.parse_args().images
    run = jaxdm.reproduce(progress=True)
    tables = "\n".join(table.markdown() for table in comparison_tables(run))
    print(tables)
    for number, draw in FIGURES.items() if images else ():
        save_figure(draw(run), images / f"figure-{number:02d}.png")

    gaps = np.abs([np.subtract(row.jaxdm, row.paper) for row in headlines(run)]).max(axis=0)
    print("Largest gaps to the paper: deviation {:.1f}, errors {:.1f} and {:.1f}".format(*gaps))
    page = PAGE.read_text(encoding="utf-8")
    stale = [row for row in tables.splitlines() if row.startswith("|") and row not in page]
    if stale:
        sys.exit("\n".join([f"These rows differ from {PAGE.name}:", *stale]))
    if not (gaps <= LARGEST_GAPS).all():
        sys.exit(f"The gaps to the paper exceed {LARGEST_GAPS}.")


if __name__ == "__main__":
    main()
