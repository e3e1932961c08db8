import re

from support import ROOT


def test_the_examples_run_and_their_assertions_hold():
    text = (ROOT / "docs" / (page := "solver.md")).read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    assert "assert" in code
    exec(compile(code, page, "exec"), {})
