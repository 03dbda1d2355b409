"""What a design's file holds, and how the format can grow."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import jaxpole as jp
from jaxpole.io import designs

SAMPLE = json.loads(Path(__file__).with_name("design_v1.json").read_text())


def written(design):
    return json.loads(json.dumps(designs.to_document(design)))


def test_version_1_is_written_as_it_was_read():
    assert written(designs.from_document(SAMPLE)) == SAMPLE


def test_limits_that_release_1ac01ed_saved_open_whole():
    path = Path(__file__).with_name("limits_v1.json")
    design = jp.load(path)
    assert [x.bound for x in design.limits] == [3, 50]
    assert design.limits[0].value == pytest.approx(2.99935, 1e-5)
    assert written(design) == json.loads(path.read_text())


@pytest.mark.parametrize("kind", designs._LAYOUTS)
def test_no_field_is_left_out_of_the_file(kind):
    cls, entries, attributes, optional = designs._LAYOUTS[kind]
    fields = (
        cls._fields if cls is jp.Path else [x.name for x in dataclasses.fields(cls)]
    )
    code = {"family", "law", "measured_at"} if kind == "Coverage" else set()
    code |= {"_filled"} if kind == "Measured" else set()  # It follows from the points.
    saved = {attributes.get(x, x) for x in [*entries.split(), *optional]}
    assert saved == set(fields) - code


def test_an_optional_entry_is_written_only_when_it_says_something(monkeypatch):
    layout = designs._LAYOUTS["Design"]
    entries = layout.entries.replace(" order", "")
    later = layout._replace(entries=entries, optional={**layout.optional, "order": 0})
    monkeypatch.setitem(designs._LAYOUTS, "Design", later)
    design = designs.from_document(SAMPLE)
    assert design.order == 1 and written(design) == SAMPLE
    static = written(dataclasses.replace(design, order=0))
    assert "order" not in static["design"] and designs.from_document(static).order == 0


def test_only_older_documents_are_upgraded(monkeypatch):
    monkeypatch.setattr(designs, "_UPGRADES", [lambda x: x | {"reason": "upgraded"}])
    monkeypatch.setattr(designs, "VERSION", 2)
    assert written(designs.from_document(SAMPLE))["design"]["reason"] == "upgraded"
    assert written(designs.from_document(SAMPLE | {"version": 2})) == SAMPLE | {
        "version": 2
    }


def test_plants_of_version_1_with_dead_time_and_measured():
    delayed, measured = (
        jp.load(Path(__file__).parent / f"{x}_v1.json") for x in ("delayed", "measured")
    )
    s = 1j * np.array([0.1, 1, 10])
    for plant in delayed, measured:
        found = jp.frequency_response(plant, s.imag).ravel()
        np.testing.assert_allclose(found, np.exp(-2 * s) / (s - 1))
    assert (measured.unstable, measured.integrators) == (1, 0)
