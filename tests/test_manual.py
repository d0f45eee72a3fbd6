"""The manual, the docstrings and the typed keywords keep up with the code."""

import ast
import builtins
import doctest
import inspect
import operator
import re
import symtable

import pytest
import write_keywords
from support import ROOT

import twrc_torch as twrc
from twrc_torch.cli.commands import COMMANDS

NAMES = [name for name in twrc.__all__ if name != "functional"]
NAMES += [f"functional.{name}" for name in twrc.functional.__all__]


def test_the_manual_lists_every_name_command_and_example():
    def listed(pattern):
        return sorted(re.findall(pattern, (ROOT / "docs/reference.md").read_text(), re.M))

    assert listed(r"(?<=[|,] )`([\w.]+)`(?=,| \|)") == sorted(NAMES)
    assert listed(r"^\| `twrc (\w+)`") == sorted(COMMANDS)
    assert listed(r"\[(\w+\.py)\]") == sorted(x.name for x in ROOT.glob("examples/*.py"))


@pytest.mark.parametrize("name", NAMES)
def test_a_docstring_has_an_example_and_names_every_argument(name):
    value = operator.attrgetter(name)(twrc)
    text = inspect.getdoc(value) + (inspect.getdoc(value.__init__) or "")
    text += inspect.getdoc(twrc.Decoded) * (value is twrc.DecodedPair)
    parameters = inspect.signature(value).parameters.values()
    assert ">>> " in text and (inspect.isclass(value) or "Returns:" in text)
    assert [p.name for p in parameters if p.kind.name[:3] != "VAR" and p.name not in text] == []


@pytest.mark.parametrize("name", NAMES)
def test_an_example_imports_all_that_it_uses(name):
    examples = doctest.DocTestParser().get_examples(operator.attrgetter(name)(twrc).__doc__)
    table = symtable.symtable("".join(x.source for x in examples), name, "exec")
    used = [x for x in table.get_symbols() if not (x.is_assigned() or x.is_imported())]
    assert [x.get_name() for x in used if not hasattr(builtins, x.get_name())] == []


def test_the_typed_keywords_are_those_of_the_option_classes():
    written = ast.dump(ast.parse(write_keywords.TARGET.read_text()))
    assert written == ast.dump(ast.parse(write_keywords.keywords())), "run `make keywords`"


def test_help_shows_each_option_with_its_default_and_meaning():
    assert inspect.signature(twrc.ber_sweep).parameters["max_frames"].default == 1_000_000
    assert "hidden: width of the neural likelihood (default: 64)" in twrc.train.__doc__
    assert "One of xor, joint, separate" in " ".join(twrc.ber_sweep.__doc__.split())
