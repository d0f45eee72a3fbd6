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
    outputs = [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]
    assert [len(cell) for cell in outputs] == [1] * len(outputs)
    shown = [cell[0].get("data", {}) for cell in outputs]
    assert sum("image/png" in data for data in shown) == 3 and "<table>" in shown[1]["text/html"]
    assert any("of 1200\n[##" in x for x in updates)
    assert "14.00" in shown[0]["text/plain"] and "[#" not in shown[0]["text/plain"]
    assert re.fullmatch(r"FER 0.1 at 14\.[5-9] dB\n", outputs[-1][0].text)
