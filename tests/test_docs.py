"""Run the code blocks of the README and the manual.

A page's Python blocks are one program, and its ``text`` blocks are what that prints. A block whose first line
is a comment with a file name is saved as that file, and a ``toml`` block's entry points are installed.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", text(page), re.MULTILINE | re.DOTALL)


def run(command, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = {**os.environ, "PATH": path, "PYTHONUTF8": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    # Other libraries may have things to say on standard error.
    return done.stdout + "".join(re.findall(r"^Step \d+ \(.*", done.stderr, re.MULTILINE | re.DOTALL))


def install_entry_points(toml, folder):
    (folder / "example-1.dist-info").mkdir()
    (folder / "example-1.dist-info/METADATA").write_text("Name: example\nVersion: 1\n")
    (folder / "example-1.dist-info/entry_points.txt").write_text(re.sub(r'project\.entry-points\.|"', "", toml))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_code_blocks(page, tmp_path):
    program, printed = "", ""
    for language, code in blocks(page):
        if language == "python" and (name := re.match(r"# (\w+\.py)\n", code)):
            (tmp_path / name[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            program += code
        elif language == "text":
            printed += code
        elif language == "toml":
            install_entry_points(code, tmp_path)
        elif page.name == "README.md":
            # These make the environment that this test runs in, so it is .ci/run that runs them.
            assert (language, code.count("\n")) == ("sh", 1)
        else:
            assert language == "sh"
            assert "Verdict: flagged" in run(["sh", "-ec", code], tmp_path)
    assert run([sys.executable, "-c", program], tmp_path).split() == printed.split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", text(page), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", prose):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(page.parent / target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
