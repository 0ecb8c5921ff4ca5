"""The examples in the README and the manual run, and so does `python -m emjax`."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_s_examples_run_as_pasted_into_a_fresh_process(page, tmp_path):
    text = page.read_text("utf-8")
    (tmp_path / "example.py").write_text("\n".join(BLOCK.findall(text)), "utf-8")
    # An unexpected FitWarning is an error, as in the rest of the suite.
    program = (
        "import emjax, runpy, warnings; warnings.simplefilter('error', emjax.FitWarning); "
        "runpy.run_path('example.py', run_name='__main__')"
    )
    result = subprocess.run(
        [sys.executable, "-c", program],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        timeout=900,
    )
    assert result.returncode == 0, result.stderr
    if page.name == "README.md":
        shown = re.search(r"```text\n(.*?)```", text, re.DOTALL)[1]
        expected = [
            word if isinstance(word, str) else pytest.approx(word, rel=1e-3) for word in _words(shown)
        ]
        assert _words(result.stdout) == expected


def _words(summary):
    """Without the counts of iterations, which rounding may change."""
    words = re.sub(r"after \d+ .* passes|[=-]{5,}", "", summary).split()
    return [float(word) if re.fullmatch(r"-?[\d.]+", word) else word for word in words]


def test_the_main_job_prints_both_fits():
    command = [sys.executable, "-m", "emjax"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0 and "Warning" not in result.stderr, result.stderr
    assert result.stdout.count("CONVERGED") == result.stdout.count("fast, on sufficient statistics") == 2
    assert "-1989.9459" in result.stdout and "-1130.2640" in result.stdout
