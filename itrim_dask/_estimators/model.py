"""What every estimator has: the columns that it knows, a way to judge rows, and a saved form."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._checks.judge import Judge
from .._kernels.block import Block
from .._noise.stored import Noise, noise_to_dict
from .._sources.base import Schema
from .._stores import model_file
from .._stores.locations import Location
from ..errors import InputError
from .reference import ModelReference
from .rowwise import map_rows

FALSE_ALARM_RATE = 0.001
NO_LAWS = Noise("gaussian", "the model holds no learned laws")


def _flag(judge: Judge, name: str, block: Block, start: int) -> NDArray[Any]:
    return getattr(judge.flags(block, start), name)


class Model(BaseEstimator, ABC):
    _method: ClassVar[str]
    _schema: Schema
    _noise: Noise = NO_LAWS
    n_passes_: int

    @abstractmethod
    def summary(self) -> str:
        """The fit as readable text."""

    @abstractmethod
    def _chunk_bytes(self) -> int:
        """The size of chunks to read. Raises if a parameter is wrong."""

    @abstractmethod
    def _reference(self, noise: Noise, rate: float | None) -> ModelReference: ...

    @abstractmethod
    def _stored_parameters(self) -> dict[str, Any]: ...

    @abstractmethod
    def _fitted(self) -> dict[str, Any]:
        """The fitted attributes, by their names without the last underscore."""

    def _scoring(self) -> dict[str, Any]:
        return {} if self._noise.why == NO_LAWS.why else {"noise": noise_to_dict(self._noise)}

    def _judged_by(
        self, rate: float | None, kind: str = "auto", keep_missing: bool = False
    ) -> Judge[ModelReference]:
        """The judge of the model's own kind of noise, or of the kind that is asked for."""
        check_is_fitted(self)
        noise = self._noise
        if kind not in ("auto", noise.kind):
            noise = replace(noise, kind=kind, why="as asked")
        if noise.screen is None and (noise.kind == "learned" or keep_missing):
            raise InputError(
                f"{'--keep-missing' if keep_missing else '--noise learned'} needs learned laws, and this "
                "model holds none. Leave that out, or make the model with `itrim fit --noise learned --save`."
            )
        return Judge(replace(self._reference(noise, rate), keep_missing=keep_missing))

    def _map_flag(self, X: Any, y: Any, judge: Judge, name: str, dtype: type, sigma: Any = None) -> Any:
        return map_rows(
            X, y, self._schema, partial(_flag, judge, name), dtype, numbered=name == "kept", sigma=sigma
        )

    def _set_schema(self, schema: Schema) -> None:
        self._schema = schema
        self.n_features_in_ = int(np.prod(schema.sample_shape))
        if schema.feature_names:
            self.feature_names_in_ = np.array(schema.feature_names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_schema")

    def save(self, path: Location, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write the fitted model as JSON to a path or fsspec URL, for `load_model`."""
        model_file.write(self._to_dict(), path, storage_options)

    def _to_dict(self) -> dict[str, Any]:
        attributes = self._fitted()
        sections = (
            self._method,
            self._stored_parameters(),
            {name: value for name, value in asdict(self._schema).items() if name != "sigma" or value},
            attributes,
            self._scoring(),
        )
        return model_file.sealed(dict(zip(model_file.SECTIONS, sections, strict=True)))

    def _results(self) -> dict[str, Any]:
        attributes, names = self._fitted(), list(self._schema.feature_names)
        about = {"method": self._method, "features": names, "target": self._schema.target}
        seen = {"n_features_in": self.n_features_in_, "feature_names_in": names}
        return model_file.plain({**about, **attributes, **seen}, non_finite=False)
