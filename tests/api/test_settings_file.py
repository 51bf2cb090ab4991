import json

import pytest

from napari_unsalt import load_settings, save_settings

VERSION_1 = '{"format": "napari-unsalt settings", "version": 1, "settings": {"method": "nonlocal"}}'


def test_settings_come_back_as_they_were_saved(tmp_path):
    chosen = {"method": "sft-lp", "gamma": 3e-7, "volume": True, "channel_axis": -1}
    save_settings(tmp_path / "s.json", **chosen)
    assert load_settings(tmp_path / "s.json").items() >= chosen.items()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_opens_and_takes_defaults(tmp_path, encoding):
    (tmp_path / "s.json").write_text(VERSION_1, encoding=encoding)
    assert (
        load_settings(tmp_path / "s.json").items()
        >= {"method": "nonlocal", "noise": "auto"}.items()
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not valid JSON"),
        (json.dumps([1]), "not a file of Unsalt settings"),
        (VERSION_1.replace(": 1", ": 2"), "Update napari-unsalt"),
        (VERSION_1.replace("nonlocal", "best"), "method is 'best'"),
        (VERSION_1.replace("method", "metod"), "Did you mean"),
        (VERSION_1.replace('"method"', '"method": "framelet", "method"'), "twice"),
    ],
)
def test_a_wrong_file_names_its_fault(tmp_path, text, cause):
    (tmp_path / "s.json").write_text(text)
    with pytest.raises(ValueError, match=cause):
        load_settings(tmp_path / "s.json")
