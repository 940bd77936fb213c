"""A program written against any release keeps working, and its design files keep opening."""

import json

import numpy as np
import pytest
from released import FOLDER, steps, surface

import cascadekit as ck


def pinned(name):
    return json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))


def accepts(now, released):
    """Return whether every call with the `released` arguments means the same with those of `now`."""

    def read(listed):
        by_place = listed[: listed.index("*")] if "*" in listed else listed
        return [text.split("=")[0] for text in by_place], dict(text.partition("=")[::2] for text in listed)

    (places, defaults), (old_places, old_defaults) = read(now), read(released)
    kept = all(
        name in defaults and default in ("", defaults[name]) for name, default in old_defaults.items() if name != "*"
    )
    optional = all(default or name in old_defaults or name[0] == "*" for name, default in defaults.items())
    return places[: len(old_places)] == old_places and kept and optional


@pytest.mark.parametrize(
    ("now", "allowed"),
    [
        (["a=0", "b=1", "d=3", "*", "c=2", "e=4"], True),
        (["a", "b=1", "c=2"], True),
        (["a", "d=3", "b=1", "*", "c=2"], False),
        (["a", "b=2", "*", "c=2"], False),
        (["a", "b=1", "*", "c=2", "d"], False),
        (["a", "*", "b=1", "c=2"], False),
        (["a", "b=1"], False),
    ],
)
def test_only_optional_arguments_may_be_added(now, allowed):
    assert accepts(now, ["a", "b=1", "*", "c=2"]) is allowed


@pytest.fixture(scope="module")
def now():
    return surface()


@pytest.mark.parametrize("release", ["names", "second/names"])
def test_every_released_name_argument_and_flag_is_kept(now, release):
    released = pinned(release)
    assert sorted(released.keys() - now.keys()) == []
    assert {key: now[key] for key, old in released.items() if old is not None and not accepts(now[key], old)} == {}


@pytest.mark.parametrize("kind", ["tracking", "joint", "monolithic", "published", "model_based"])
def test_a_format_1_file_opens_whole_and_gives_the_same_steps(kind, tmp_path):
    content, run = pinned(kind), pinned("steps")[kind]
    first = ck.Design.load(FOLDER / f"{kind}.json")
    first.save(tmp_path / "again.json")
    for design in first, ck.Design.load(tmp_path / "again.json"):
        np.testing.assert_allclose(steps(design, run["states"], run["references"]), run["inputs"], 1e-9, 1e-9)
        assert design.gain.tolist() == content["gain"]
        assert (list(design.warnings), list(design.notes)) == (content["warnings"], content["notes"])
        for key in "offset", "method", "decay", "samples", "dt":
            assert getattr(design, key) == content[key]
        for key, value in content["robustness"].items():
            assert getattr(design.robustness, key) == value
        for record, saved in zip(design.stages, content["stages"], strict=True):
            for key in "name", "status", "alpha", "estimator", "conditioning":
                assert getattr(record, key) == saved[key]
            for key in "gain", "modes", "transform", "dynamics", "residual":
                assert getattr(record, key).ravel().tolist() == np.ravel(saved[key]).tolist()
        assert abs(design.poles).max() < 1


@pytest.mark.parametrize("kind", pinned("second/steps"))
def test_a_file_of_the_second_release_is_written_back_whole_and_gives_the_same_steps(kind, tmp_path):
    design, run = ck.Design.load(FOLDER / f"second/{kind}.json"), pinned("second/steps")[kind]
    design.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text(encoding="utf-8")) == pinned(f"second/{kind}")
    for key, manual in ("inputs", None), ("taken_over", run["manual"]):
        np.testing.assert_allclose(steps(design, run["states"], run["references"], manual), run[key], 1e-9, 1e-9)
    assert (abs(design.poles[0]), str(design.margins)) == (pytest.approx(run["radius"], abs=1e-9), run["margins"])
