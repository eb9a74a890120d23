"""A program written against a release keeps working. New names, keywords, columns and flags may be added."""

import json

import pinning
import pytest

RELEASES = [json.loads(path.read_text()) for path in sorted(pinning.DATA.glob("interface_*.json"))]
pytestmark = pytest.mark.parametrize("release", RELEASES)


def test_functions_keep_their_arguments_and_defaults(release):
    today = pinning.functions()
    assert len(release["functions"]) >= 37
    for name, released in release["functions"].items():
        positional = [argument for argument in released if argument[1].startswith("POSITIONAL")]
        assert today[name][: len(positional)] == positional, name
        assert [argument for argument in released if argument not in today[name]] == [], name
        assert [new for new in today[name] if new not in released and new[2] == "required"] == [], name


def test_flags_are_parsed_as_they_were(release):
    today = pinning.flags()
    for name, released in release["flags"].items():
        for field in "dest", "nargs", "type":
            assert today[name][field] == released[field], name
        assert set(today[name]["choices"]) >= set(released["choices"]), name
    required = {name for name, flag in today.items() if flag["required"]}
    assert required <= {name for name, flag in release["flags"].items() if flag["required"]}


def test_tables_keep_their_columns_in_order(release):
    today = pinning.tables()
    for name, released in release["tables"].items():
        assert list(today[name].items())[: len(released)] == list(released.items()) or (
            name.startswith("settings") and today[name].items() >= released.items()
        ), name
