"""`help()` is a manual: every public name has a numpydoc docstring, with an example that runs."""

import doctest
import inspect
import re
import sys

import pytest

import estimators
import simstudy

PUBLIC = {name: getattr(package, name) for package in (estimators, simstudy) for name in package.__all__}
PUBLIC.pop("__version__", None)


def members():
    """Each public name, and each documented method or property of a public class."""
    found = dict(PUBLIC)
    for name, item in PUBLIC.items():
        for attribute, member in vars(item).items() if inspect.isclass(item) else ():
            if not attribute.startswith("_") and ">>>" in (getattr(member, "__doc__", None) or ""):
                found[f"{name}.{attribute}"] = member
    return found


def section(text, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", text, re.S | re.M)
    return found[1] if found else ""


@pytest.mark.slow
@pytest.mark.parametrize("name", members())
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(members()[name])
    assert ">>>" in section(text, "Examples")
    names = {"__name__": "example"} | {key: item for key, item in PUBLIC.items() if key == name}
    monkeypatch.setitem(sys.modules, "example", type(sys)("example"))  # which a dataclass looks up
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if inspect.isfunction(item)])
def test_a_function_lists_its_parameters_in_order_and_what_it_returns(name):
    text = inspect.getdoc(PUBLIC[name])
    entries = re.findall(r"^(\S.*?)(?: : .*)?\n    \S", section(text, "Parameters"), re.M)
    listed = [parameter.strip("*\\") for entry in entries for parameter in entry.split(", ")]
    assert listed == list(inspect.signature(PUBLIC[name]).parameters)
    assert section(text, "Returns")
