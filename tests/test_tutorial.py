import re

import pytest
from support import ROOT

pytestmark = pytest.mark.slow


def test_the_tutorial_runs_and_its_progress_updates_in_place(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "examples/tutorial.ipynb", 4)
    updates = []

    class Client(nbclient.NotebookClient):
        def process_message(self, message, *place):
            if message["msg_type"] == "update_display_data":
                updates.append(message["content"]["data"]["text/plain"])
            return super().process_message(message, *place)

    Client(notebook, timeout=600, resources={"metadata": {"path": str(tmp_path)}}).execute()
    nbformat.write(notebook, tmp_path / "executed.ipynb")
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    outputs = [[x for x in cell.outputs if x.get("name") != "stderr"] for cell in cells]
    assert max(map(len, outputs)) == 1
    shown = [cell[0].get("data", {}) for cell in outputs if cell]
    assert sum("image/png" in data for data in shown) == 2 and "<table>" in shown[2]["text/html"]
    assert any("of 60\n[##" in x for x in updates)
    assert "14.00" in shown[0]["text/plain"] and "[#" not in shown[0]["text/plain"]
    needed = dict(re.findall(r"^([\w ]+) & ([\d.]+) \$", outputs[-1][0].text, re.M))
    assert float(needed["analytic"]) > 0.5 + max(
        float(needed[x]) for x in ("learned", "closer tones")
    )
    assert (tmp_path / "gfsk.pdf").exists()
