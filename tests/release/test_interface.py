import json
from copy import deepcopy
from pathlib import Path

import pytest
from release.interface import breaks, describe

RELEASES = sorted(Path(__file__).parent.glob("interface-*.json"))
WIDENED = {"/python/measure/parameters/method/default: 'edges' became 'auto'"}
"""`auto` measures edges wherever they could be measured before."""


@pytest.fixture(scope="module")
def current():
    return describe()


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_is_gone_or_has_moved(release, current):
    assert set(breaks(json.loads(release.read_text()), current)) <= WIDENED


def estimate_parameters(interface):
    return interface["python"]["estimate"]["parameters"]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda now: now["python"].pop("refit"), "refit is gone"),
        (lambda now: estimate_parameters(now).pop("lam"), "lam is gone"),
        (lambda now: estimate_parameters(now)["blurred"].update(position=2), "1 became 2"),
        (lambda now: estimate_parameters(now)["seed"].update(default="1"), "0 became 1"),
        (lambda now: estimate_parameters(now).update(new={"default": "required"}), "required"),
        (lambda now: now["commands"]["estimate"].pop("--no-align"), "--no-align is gone"),
        (lambda now: now["results"]["record"]["bands"].pop("rer"), "rer is gone"),
    ],
)
def test_each_kind_of_break_is_seen(current, spoil, cause):
    spoil(spoilt := deepcopy(current))
    (found,) = breaks(json.loads(RELEASES[0].read_text()), spoilt)
    assert cause in found
