import json
import pickle

import numpy as np
import pytest

from itrim_dask import TrimmedCovariance, TrimmedMean, TrimmedRegression, itsm, load_model
from itrim_dask.errors import InputError, NotFoundError
from tests import oracle

X, y, _ = oracle.paper_regression(300, 4)
REDUNDANT = np.column_stack([X, X[:, 0]])


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


@pytest.mark.filterwarnings("ignore::itrim_dask.errors.ItrimWarning")
@pytest.mark.parametrize(
    ("model", "data", "target"),
    [
        (TrimmedMean(init=np.zeros((2, 2))), X.reshape(-1, 2, 2), None),
        (TrimmedRegression(alpha=np.float64(0.7)), X, y),
        (TrimmedRegression(reweight=False), REDUNDANT, y),
        (TrimmedRegression(), X, np.where(y > 5, y, X[:, 0])),
        (TrimmedCovariance(), X, None),
        (TrimmedCovariance(), REDUNDANT, None),
        (TrimmedCovariance(), np.ones((9, 2)), None),
    ],
)
def test_a_model_comes_back_bit_for_bit(tmp_path, model, data, target):
    model.fit(data, target).save(tmp_path / "model.json")
    assert strict((tmp_path / "model.json").read_text())["format_version"] == 1
    for loaded in (load_model(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert type(loaded) is type(model) and loaded.summary() == model.summary()
        for name, value in vars(model).items():
            if not name.startswith("_"):
                np.testing.assert_equal(getattr(loaded, name), value)
        for method in ("is_kept", "outlier_score", "is_outlier"):
            np.testing.assert_array_equal(*(getattr(each, method)(data, target) for each in (loaded, model)))


def test_run_parameters_are_not_saved(tmp_path):
    options = {"checkpoint": tmp_path / "state", "storage_options": {"secret": "hunter2"}, "progress": id}
    itsm(X, y, **options).save(tmp_path / "model.json")
    assert "hunter2" not in (tmp_path / "model.json").read_text()
    assert load_model(tmp_path / "model.json").checkpoint is None


@pytest.fixture
def saved(tmp_path):
    itsm(X, y).save(tmp_path / "model.json")
    return tmp_path / "model.json"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again_still_loads(saved, encoding):
    text = json.dumps(json.loads(saved.read_text()), indent=4, sort_keys=True).replace(": 0.0,", ": 0,")
    saved.write_text(text, encoding=encoding, newline="\r\n")
    np.testing.assert_array_equal(load_model(saved).coef_, itsm(X, y).coef_)


def test_a_file_whose_whole_numbers_gained_a_point_flags_the_same_rows(saved):
    flags = load_model(saved).is_outlier(X, y)
    saved.write_text(json.dumps(json.loads(saved.read_text(), parse_int=float)))
    assert flags.any()
    np.testing.assert_array_equal(load_model(saved).is_outlier(X, y), flags)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda text: text.replace('"format_version": 1', '"format_version": 2'),
            "format_version 2.*Upgrade",
        ),
        (lambda text: text[: len(text) // 2], "damaged.*not valid JSON"),
        (lambda text: "", "empty"),
        (lambda text: "a,b\n1,2\n", "not a JSON object"),
        (lambda text: '{"a": 1}', "not an itrim_dask model"),
        (lambda text: text.replace('"scoring"', '"scorn"'), "damaged.*scoring"),
        (lambda text: text.replace('"n_kept": 240', '"n_kept": 241'), "damaged.*checksum"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(saved, spoil, message):
    saved.write_text(spoil(saved.read_text()))
    with pytest.raises(InputError, match=message):
        load_model(saved)


def test_wrong_paths(tmp_path):
    with pytest.raises(NotFoundError, match=r"absent\.json"):
        load_model(tmp_path / "absent.json")
    for call in (load_model, itsm(X, y).save):
        with pytest.raises(InputError, match="folder"):
            call(tmp_path)
