"""Today's product against what `surface.py` and `results.py` printed for each release."""

import json

import pytest
from released import results, surface


@pytest.fixture(params=[1, 2, 3])
def released(golden, request):
    return json.loads((golden / f"surface_v{request.param}.json").read_text())


def test_calls_keep_their_arguments_and_new_ones_are_optional(released):
    today = surface.calls()
    for name, before in released["calls"].items():
        now = today[name]
        if before[-1:] == now[-1:] == ["settings"]:  # Keywords of any name stay last.
            before, now = before[:-1], now[:-1]
        assert now[: len(before)] == before, name
        assert all("=" in argument for argument in now[len(before) :]), name


@pytest.mark.parametrize("part", ["grc", "flags", "message_keys"])
def test_no_name_is_lost(released, part, root):
    today = surface.grc(root / "grc") if part == "grc" else getattr(surface, part)()
    for owner, names in released[part].items():
        assert set(names) <= set(today[owner]), owner


def test_pilots_frames_and_packets_of_paths_are_unchanged(released):
    assert surface.formats() == released["formats"]


@pytest.mark.parametrize("part", results.PARTS)
def test_no_result_is_lost_or_changed(golden, part):
    today = results.PARTS[part]()
    for owner, entries in json.loads((golden / "results_v3.json").read_text())[part].items():
        assert set(entries) <= set(today[owner]), owner
