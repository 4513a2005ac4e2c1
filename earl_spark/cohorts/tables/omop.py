"""The layout of the OMOP common data model, in versions 5.3 and 5.4. Only the tables that are needed are read."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec

from earl_spark.cohorts.tables.layout import CodeColumn, Events, Layout, Table, carried, table_data
from earl_spark.config.code_lists import plain_domain
from earl_spark.config.cohort import CohortSettings
from earl_spark.config.locations import EngineChoice, Source
from earl_spark.engines.base import Frame
from earl_spark.engines.spark.session import get_session
from earl_spark.engines.storage import to_read
from earl_spark.errors import InputError, listing, suggest
from earl_spark.io import paths

MALE, FEMALE = 8507, 8532
NO_CONCEPT = "0"
_VISIT = "visit"
_DEFAULT_FEATURES = ("condition", "drug", "procedure")
_SCHEMA_NAME = re.compile(r"\w+(\.\w+)?")


@dataclass(frozen=True)
class _Domain:
    table: str
    code: str
    date: str
    others: Mapping[str, str] = field(default_factory=dict)


_DRUG_ERA = _Domain("drug_era", "drug_concept_id", "drug_era_start_date", {"end_date": "drug_era_end_date"})
_DRUG_EXPOSURE = _Domain(
    "drug_exposure",
    "drug_concept_id",
    "drug_exposure_start_date",
    {"end_date": "drug_exposure_end_date", "days_supply": "days_supply"},
)
_VALUE = {"value": "value_as_number"}
_DOMAINS = {
    "condition": _Domain("condition_occurrence", "condition_concept_id", "condition_start_date"),
    "drug": _DRUG_ERA,
    "procedure": _Domain("procedure_occurrence", "procedure_concept_id", "procedure_date"),
    "measurement": _Domain("measurement", "measurement_concept_id", "measurement_date", _VALUE),
    "observation": _Domain("observation", "observation_concept_id", "observation_date", _VALUE),
    "device": _Domain("device_exposure", "device_concept_id", "device_exposure_start_date"),
    _VISIT: _Domain("visit_occurrence", "visit_concept_id", "visit_start_date"),
}
_KNOWN_TABLES = (
    *("person", "observation_period", "death", "concept", "concept_ancestor", _DRUG_EXPOSURE.table),
    *(domain.table for domain in _DOMAINS.values()),
)


def omop_layout(settings: CohortSettings, listed_domains: Collection[str], engine: EngineChoice) -> Layout:
    """`listed_domains` are those that the code lists name."""
    present = _find_tables(settings.tables.omop, engine)
    drugs = settings.tables.drugs or (_DRUG_ERA.table if _DRUG_ERA.table in present else _DRUG_EXPOSURE.table)
    domains = _DOMAINS | {"drug": _DRUG_ERA if drugs == _DRUG_ERA.table else _DRUG_EXPOSURE}
    features = [domain for domain in _DEFAULT_FEATURES if domains[domain].table in present]
    if settings.features.domains is not None:
        features = list(dict.fromkeys(map(plain_domain, settings.features.domains)))
    visits = _VISIT if domains[_VISIT].table in present else None
    used = [domain for domain in dict.fromkeys([*listed_domains, *features, visits]) if domain is not None]
    for domain in used:
        if domain not in domains:
            hint = suggest(domain, domains) or f" The domains are {listing(domains)}."
            raise InputError(f"OMOP has no domain {domain!r}, which the cohort names.{hint}", code="unknown_domain")

    def table(name: str, required: Mapping[str, str], optional: Mapping[str, str] | None = None) -> Table:
        if name not in present:
            raise InputError(f"tables.omop has no table {name}, which the cohort needs. Add it.", code="missing_table")
        return Table(name, present[name], required, optional or {})

    def if_present(name: str, /, **required: str) -> Table | None:
        return table(name, required) if name in present else None

    def events(name: str) -> Events:
        domain = domains[name]
        required = {"id": "person_id", "date": domain.date, "code0": domain.code}
        optional = {
            role: column for role, column in domain.others.items() if role != "value" or settings.features.values
        }
        optional |= carried("index", settings.index_columns)
        return Events(table(domain.table, required, optional), (CodeColumn("code0", name),))

    person = {"id": "person_id", "birth_year": "year_of_birth", "sex": "gender_concept_id"}
    period = {"id": "person_id", "start": "observation_period_start_date", "end": "observation_period_end_date"}
    return Layout(
        members=table("person", person | carried("member", settings.member_columns)),
        enrollment=table("observation_period", period),
        events=tuple(map(events, used)),
        names=if_present("concept", code="concept_id", name="concept_name"),
        feature_domains=tuple(features),
        is_omop=True,
        visits=visits,
        deaths=if_present("death", id="person_id", death_date="death_date"),
        ancestors=if_present("concept_ancestor", ancestor="ancestor_concept_id", descendant="descendant_concept_id"),
    )


def _find_tables(location: object, engine: EngineChoice) -> dict[str, Source | Frame]:
    if isinstance(location, dict):
        return {name: table_data(table, name) for name, table in location.items()}
    if not isinstance(location, Source) or location.sql is not None:
        raise InputError(
            "tables.omop must be a folder, table:SCHEMA, or each table by its name, as in {person: ...}.",
            code="bad_setting",
        )
    may_use_spark = engine != "local" and find_spec("pyspark") is not None
    if location.path is not None:
        present = _in_folder(location, location.path)
        if not present and may_use_spark and _SCHEMA_NAME.fullmatch(location.path):
            present = _in_schema(location, location.path)
    elif may_use_spark:
        present = _in_schema(location, str(location.table))
    else:
        raise InputError("A schema of a catalog needs Spark. Set engine: spark.", code="needs_spark")
    if not present:
        raise InputError(
            f"No OMOP table is in {location.path or location.table}. tables.omop must be a folder with files or "
            "folders named like person and observation_period, or a schema of the catalog.",
            code="bad_path",
        )
    return present


def _in_folder(location: Source, path: str) -> dict[str, Source]:
    folder = to_read(path)
    present: dict[str, Source] = {}
    for file in folder.names():
        name = file.partition(".")[0].lower()
        if name in present:
            raise InputError(f"The folder {path} has the table {name} twice. Keep one.", code="bad_source")
        if name in _KNOWN_TABLES:
            present[name] = location.model_copy(update={"path": paths.join(folder.path, file)})
    return present


def _in_schema(location: Source, schema: str) -> dict[str, Source]:
    catalog = get_session().catalog
    from earl_spark.engines.spark.failures import explained

    with explained("tables.omop"):
        names = [name for name in _KNOWN_TABLES if catalog.tableExists(f"{schema}.{name}")]
    return {name: Source(table=f"{schema}.{name}", options=location.options) for name in names}
