from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest


@pytest.fixture(scope="session")
def code_cells():
    """The tags and the source of each code cell of the notebook with this number."""

    def read(number):
        (path,) = (Path(__file__).parents[2] / "notebooks").glob(f"{number}-*.ipynb")
        cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
        return [(cell.metadata.get("tags", []), cell.source) for cell in cells]

    return read


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
