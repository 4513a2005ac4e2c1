"""One row for each member, however many the table has."""

from __future__ import annotations

from dataclasses import dataclass

from earl_spark.cohorts.databases.base import Database, select_list
from earl_spark.cohorts.tables.claims import Claims
from earl_spark.cohorts.tables.layout import carried
from earl_spark.config.cohort import CohortSettings


@dataclass(frozen=True)
class Members:
    """`view` has the columns of the claims' own, and `columns` lists all but death_day. The rest are counts."""

    view: str
    columns: str
    rows: int
    without_id: int
    repeated: int
    conflicting: int
    dated_by_month: int = 0


def read_members(database: Database, claims: Claims, settings: CohortSettings) -> Members:
    stated = ["birth_day", "birth_year", "sex", *carried("member", settings.member_columns)]
    agreed = {name: f"CASE WHEN min({name}) = max({name}) THEN min({name}) END" for name in stated}
    disagreements = " OR ".join(f"min({name}) <> max({name})" for name in [*stated, "death_day"])
    grouped = database.keep(f"""
        SELECT id, min(stated_id) AS stated_id, {select_list(agreed)}, min(death_day) AS death_day,
            count(*) AS copies, {disagreements} AS is_conflicting
        FROM {claims.members} GROUP BY id
    """)
    ((rows, without_id, repeated, conflicting),) = database.rows(f"""
        SELECT count(id), coalesce(sum(CASE WHEN id IS NULL THEN copies END), 0),
            count(CASE WHEN id IS NOT NULL AND copies > 1 THEN 1 END),
            count(CASE WHEN id IS NOT NULL AND is_conflicting THEN 1 END)
        FROM {grouped}
    """)
    source = grouped
    death_day = "death_day"
    if claims.deaths is not None:
        deaths = f"SELECT id, min(death_day) AS first_death_day FROM {claims.deaths} GROUP BY id"
        source = f"{grouped} LEFT JOIN ({deaths}) AS deaths USING (id)"
        death_day = "first_death_day"
    columns = ", ".join(["id", "stated_id", *stated])
    view = database.view(f"SELECT {columns}, {death_day} AS death_day FROM {source} WHERE id IS NOT NULL")
    return Members(view, columns, rows, int(without_id), repeated, conflicting)
