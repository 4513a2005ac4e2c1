"""What every run that reads a cohort opens first: its data, its engine and its folder."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain

from earl_spark.artifacts.run_folder import RunFolder, new_run_folder
from earl_spark.cohorts.build import Built, building
from earl_spark.cohorts.warnings import EMPTY_ARM_CODE
from earl_spark.config.cohort import ALL_FEATURES, CALENDAR_TIME, CohortJob
from earl_spark.config.locations import Source
from earl_spark.config.settings import Settings, parse_settings
from earl_spark.data.patterns import expand_patterns, needs_column_names
from earl_spark.data.stages import request_of_run
from earl_spark.engines.base import Engine, Frame
from earl_spark.engines.choice import engine_choice, open_engine, resolve_data, session_for, with_query_run
from earl_spark.engines.storage import to_write
from earl_spark.errors import InputError, refuse
from earl_spark.io.storage import StoragePath
from earl_spark.progress.forecast import Planned
from earl_spark.progress.tracker import tracking
from earl_spark.rules.forms.registry import check_form
from earl_spark.tracking.store import without_autologging


@dataclass(frozen=True)
class Run:
    """Its `settings` have columns in place of patterns. It has a `folder` if they have an `output`.

    What is put on `closing` ends before the engine does. Its data were `built` if the settings have a cohort.
    """

    settings: Settings
    data: Source | Frame
    engine: Engine
    folder: RunFolder | None
    closing: ExitStack
    built: Built | None

    @property
    def weights_folder(self) -> StoragePath | None:
        """Where the weights are once the run's folder is in place."""
        return None if self.folder is None else self.folder.final / "weights"


@contextmanager
def open_run(df: Frame, settings: Settings, plan: Sequence[Planned] = ()) -> Iterator[Run]:
    """`df` is None where the settings name the source, or define a cohort. The `plan` gives the time that is left."""
    of_stages = [settings.of_stage(index).rule for index in range(len(settings.stages))]
    for rule in (settings.rule, *settings.compare, *of_stages):
        # An unknown form is refused before anything is read.
        check_form(rule.form)
    if settings.cohort is None:
        with tracking(plan), _open(df, settings, built=None) as run:
            yield run
        return
    if df is not None:
        raise InputError("Give either a table or the setting cohort, which builds one.", code="conflicting_settings")
    job = CohortJob(cohort=settings.cohort, engine=engine_choice(settings))
    with tracking(plan), building(job, settings.horizon) as built:
        refuse([warning for warning in built.warnings if warning.code == EMPTY_ARM_CODE])
        with _open(built.table, _with_features(settings, built), built) as run:
            yield run


def _with_features(settings: Settings, built: Built) -> Settings:
    """With what only the tables could tell: the features, the deaths, and any bias of the design."""
    of_tables = built.found_settings
    if settings.outcome == built.roles.get("outcome", built.roles.get("time")):
        of_tables |= built.outcome_roles
    if "death_time" in of_tables and "competing_labels" not in of_tables and settings.better == "lower":
        raise InputError(
            "Death counts as the event, so better: lower would favour dying sooner. For a bad event set better: "
            "higher, since the outcome is being free of it. For a good one, set outcome.death: false.",
            code="conflicting_settings",
        )
    changes = of_tables | settings.given
    changes["code_names"] = built.code_names | settings.code_names
    changes["code_categories"] = built.code_categories | settings.code_categories
    for_rule = [name for name in built.features if name != CALENDAR_TIME]
    for setting, features in (("covariates", built.features), ("rule_covariates", for_rule)):
        if (names := getattr(settings, setting)) is not None:
            meant = (features if name == ALL_FEATURES else [name] for name in names)
            changes[setting] = tuple(dict.fromkeys(chain.from_iterable(meant)))
    return parse_settings(changes)


@contextmanager
def _open(df: Frame, settings: Settings, built: Built | None) -> Iterator[Run]:
    data = resolve_data(df, settings)
    session = session_for(data, settings)
    if session is None:
        data = with_query_run(data, request_of_run(settings))
    output = None if settings.output is None else to_write(settings.output, "output", session)
    with (
        without_autologging(),
        new_run_folder(output, keeps_weights=settings.resume) as folder,
        open_engine(data, settings, session, run_folder=None if folder is None else folder.staging) as engine,
        ExitStack() as closing,
    ):
        if needs_column_names(settings):
            settings = expand_patterns(settings, engine.column_names(data, request_of_run(settings).names))
        yield Run(settings, data, engine, folder, closing, built)
