"""The settings that say where things are: the source table, and the MLflow store."""

from __future__ import annotations

import os
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from earl_spark.config.base import Label, Section, Text

TABLE = "table:"
"""Marks a catalog table where a path is expected."""

EngineChoice = Literal["auto", "spark", "local"]


class Source(Section):
    path: Text | None = Field(default=None, description="A file, a folder or a URI.")
    table: Text | None = Field(default=None, description="A table in Spark's catalog.")
    sql: Text | None = Field(default=None, description="A Spark SQL query. Without Spark, its tables are files.")
    format: Text | None = Field(default=None, description="The format of the path, where its name does not tell.")
    options: dict[str, Label] = Field(default={}, description="Options of the reader, such as sep or sheet.")

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: object) -> object:
        if isinstance(value, str) and value.startswith(TABLE):
            return {"table": value.removeprefix(TABLE)}
        if isinstance(value, str | os.PathLike):
            return {"path": value}
        return value

    @model_validator(mode="after")
    def _one_location(self) -> Self:
        given = [location for location in (self.path, self.table, self.sql) if location is not None]
        if len(given) != 1:
            raise ValueError("give exactly one of path, table and sql")
        return self


class Tracking(Section):
    tracking_uri: Text | None = Field(default=None, description="The store. By default MLflow's, or a SQLite file.")
    registry_uri: Text | None = Field(default=None, description="The model registry, where it is not the store.")
    experiment: Text | None = Field(default=None, description="The experiment, which is created if need be.")
    run_name: Text | None = Field(default=None, description="The name of the MLflow run.")
    registered_model: Text | None = Field(default=None, description="The rule becomes a version of this model.")


def _tracking_switch(value: object) -> object:
    """`mlflow: true` is tracking with the defaults, and `mlflow: false` none."""
    word = str(value).casefold() if isinstance(value, bool | str) else ""
    if word in ("true", "yes", "on"):
        return {}
    if word in ("false", "no", "off"):
        return None
    return value


TrackingSwitch = Annotated[Tracking | None, BeforeValidator(_tracking_switch)]


class ScoringSettings(Section):
    """What `earl-spark score` takes."""

    source: Source
    engine: EngineChoice = "auto"
    mlflow: Tracking | None = None
