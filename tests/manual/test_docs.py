import re
import runpy
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

import episim as es
from episim._cli import main

ROOT = Path(__file__).parents[2]
PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
SAMPLES = {
    name: blocks
    for name, text in PAGES.items()
    if (
        blocks := re.findall(
            r"^```(python|sh(?=\nepisim ))\n(.*?)^```", text, re.DOTALL | re.MULTILINE
        )
    )
}


@pytest.mark.parametrize("page", SAMPLES)
def test_the_samples_of_a_page_run_in_order(page):
    names = {"__name__": "__main__"}
    for language, code in SAMPLES[page]:
        if language == "python":
            exec(compile(code, page, "exec"), names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            result = CliRunner().invoke(main, shlex.split(line, comments=True)[1:])
            assert result.exit_code == 0, f"{line}\n{result.output}"


def test_the_generated_pages_say_nothing_that_the_model_files_do_not():
    for name, blocks in runpy.run_path(str(ROOT / "docs/generate.py"))["pages"]().items():
        stale = set(PAGES[name].splitlines()) - set("\n\n".join(blocks).splitlines())
        assert not stale, "run docs/generate.py"


def test_every_public_name_is_in_the_reference():
    assert {name for name in es.__all__ if f"::: episim.{name}\n" not in PAGES["api.md"]} == set()
