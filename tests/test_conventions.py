"""The rules of ARCHITECTURE.md that a linter does not check."""

import ast
import re
from collections import Counter

from tests.helpers import ROOT

SOURCE = ROOT / "src/unbraid"
NODES = {path: list(ast.walk(ast.parse(path.read_text()))) for path in SOURCE.rglob("*.py")}


def test_no_two_classes_share_a_name():
    classes = (node for nodes in NODES.values() for node in nodes if isinstance(node, ast.ClassDef))
    uses = Counter(node.name.lstrip("_") for node in classes)
    assert len(uses) > 100
    assert not [name for name, count in uses.items() if count > 1]


def test_only_the_model_package_asks_for_a_kind_of_branch_or_model():
    kinds = re.compile(r"\b(\w+Branch|BlockModel|ScaledModel|(Branch|Block)Layer|\w+Basis)\b")
    questions = [
        (path, ast.unparse(node))
        for path, nodes in NODES.items()
        for node in nodes
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
        if kinds.search(ast.unparse(node.args[1]))
    ]
    assert questions
    assert not [question for question in questions if question[0].parent != SOURCE / "model"]
