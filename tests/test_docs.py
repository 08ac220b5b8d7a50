import re
import subprocess
import sys
from pathlib import Path

import pytest
from gnuradio import rice

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def samples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_samples_run_and_links_lead_somewhere(page, tmp_path):
    for code in samples(page, "python"):
        assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0
    for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()


def test_the_sample_files_load(tmp_path):
    for name, text in zip(("link", "calibration"), samples(ROOT / "docs/formats.md", "ini")):
        (tmp_path / name).write_text(text)
    link = rice.Link.load(tmp_path / "link")
    assert len(rice.Calibration.load(tmp_path / "calibration").rx_correction(link)) == 2


def test_the_core_imports_no_gnu_radio():
    code = "import sys, gnuradio.rice.cli; assert 'gnuradio.gr' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
