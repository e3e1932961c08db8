import ast
import re

from support import ROOT

TREES = [ast.parse(path.read_bytes()) for path in (ROOT / "blurid").rglob("*.py")]
PAGE = (ROOT / "docs" / "diagnostics.md").read_text(encoding="utf-8")
LISTED = set(re.findall(r"`(.*?)`", " ".join(re.findall(r"^\| (`[^|]*)", PAGE, re.MULTILINE))))


def texts_in(node):
    return {each.value for each in ast.walk(node) if isinstance(each, ast.Constant)}


def codes_in(tree):
    """Where a module passes a code in a variable, all its text that is shaped like one counts."""
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name("warn" | "Diagnostic"), [ast.Constant(code), *_]):
                yield code
            case ast.Call(ast.Name("warn" | "Diagnostic"), [_, *_]):
                yield from (t for t in texts_in(tree) if re.fullmatch(r"[a-z]+(-[a-z]+)+", str(t)))


def test_the_manual_lists_every_code_and_no_other():
    codes = {code for tree in TREES for code in codes_in(tree)}
    assert {"collar", "kernel-too-wide", "older-release"} < codes
    assert codes - LISTED == set()
    assert LISTED - set().union(*map(texts_in, TREES)) == set()
