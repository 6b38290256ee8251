"""The rules of contributing.md that lint-imports cannot check."""

import re
from collections import Counter

from support import ROOT

FILES = list((ROOT / "qrcm_sm").rglob("*.py"))


def test_no_folder_has_more_than_17_python_files():
    ((folder, count),) = Counter(path.parent for path in FILES).most_common(1)
    assert count <= 17, folder


def test_no_two_classes_share_a_name():
    texts = (path.read_text(encoding="utf-8") for path in FILES)
    names = Counter(name for text in texts for name in re.findall(r"^class (\w+)", text, re.M))
    assert [name for name, count in names.items() if count > 1] == []
