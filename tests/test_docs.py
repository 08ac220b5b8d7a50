import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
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
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (target := page.parent / name if name else page).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], target


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_names_are_defined_where_their_links_lead(page):
    for name, path in re.findall(r"\[`(\w+)`\]\((\S+\.py)\)", page.read_text(encoding="utf-8")):
        assert re.search(rf"(def|class) {name}\b", (page.parent / path).read_text("utf-8")), name


def test_the_source_names_pages_that_exist():
    for folder in "python", "lib", "include", "grc", "examples":
        for path in (ROOT / folder).rglob("*"):
            if path.suffix in (".py", ".cc", ".h", ".yml", ".grc"):
                for name in re.findall(r"docs/\w+\.md", path.read_text(encoding="utf-8")):
                    assert (ROOT / name).exists(), path


def follow(page, folder):
    """Saves the page's files in the folder, runs its commands there, and gives what they print."""
    text, printed = page.read_text(encoding="utf-8"), []
    (folder / "python").symlink_to(ROOT / "python")
    for name, code in re.findall(r"```python title=(\S+)\n(.*?)```", text, re.DOTALL):
        (folder / name).write_text(code, encoding="utf-8")
    for line in "".join(samples(page, "sh")).splitlines():
        run, *words = shlex.split(line)
        words = words[1:] if words[0] == "python" else ["-m", "gnuradio.rice", *words]
        assert run == "./run"
        printed.append(subprocess.check_output([sys.executable, *words], cwd=folder, text=True))
    return printed


def test_the_tutorial_gives_what_it_says(tmp_path):
    *_, errors, first = follow(ROOT / "docs/tutorial.md", tmp_path)
    assert np.load(tmp_path / "found.npz")["path_count"].tolist() == [1] * 8
    degrees, nmse_db = map(float, re.findall(r"-?[\d.]+", errors))
    assert abs(degrees - 20) < 0.3 and nmse_db < -35 and first == "b'hello'\n"
    assert (tmp_path / "found.png").exists() and (tmp_path / "errors.png").exists()


def test_the_workbench_commands_run(tmp_path):
    follow(ROOT / "docs/workbench.md", tmp_path)
    assert np.load(tmp_path / "found.npz")["channel"].shape == (20, 2, 16)


@pytest.mark.long
def test_the_comparisons_run(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    assert "least squares" in follow(ROOT / "docs/plugins.md", tmp_path)[0]
    assert (tmp_path / "sweep.csv").exists() and (tmp_path / "sweep.pdf").exists()


def test_the_reference_is_that_of_the_docstrings():
    made = subprocess.check_output([sys.executable, ROOT / "tools/write_reference.py"], text=True)
    assert made == (ROOT / "docs/reference.md").read_text(encoding="utf-8")


def test_the_sample_files_load(tmp_path):
    for name, text in zip(("link", "calibration"), samples(ROOT / "docs/formats.md", "ini")):
        (tmp_path / name).write_text(text)
    link = rice.Link.load(tmp_path / "link")
    assert len(rice.Calibration.load(tmp_path / "calibration").rx_correction(link)) == 2


def test_the_core_imports_no_gnu_radio():
    code = "import sys, gnuradio.rice.cli; assert 'gnuradio.gr' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
