"""What the tables say of the codes themselves: the descendants and ancestors of OMOP's concepts, and names."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import pyarrow as pa

from earl_spark.cohorts.census import Entry
from earl_spark.cohorts.databases.base import Database
from earl_spark.cohorts.lists import Lists
from earl_spark.cohorts.matching import Descendants
from earl_spark.cohorts.tables.columns import open_table
from earl_spark.cohorts.tables.layout import Layout
from earl_spark.config.code_lists import plain_domain
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.features import FEW_CODES
from earl_spark.errors import Problem, listing, refuse


def check_concepts(lists: Lists) -> None:
    problems = []
    for listed in [*lists.marked, *filter(None, [lists.no_features])]:
        others = [code for code in _codes(listed.codes.by_domain) if not code.isdecimal() and code != "*"]
        if others:
            message = f"The code list {listed.setting} has {listing(others)}. With OMOP, list standard concept ids."
            problems.append(Problem("bad_setting", None, message))
    refuse(problems)


def find_descendants(database: Database, layout: Layout, lists: Lists) -> Descendants:
    if layout.ancestors is None:
        return {}
    every_list = [*lists.marked, *filter(None, [lists.no_features])]
    concepts = sorted({code for listed in every_list for code in _codes(listed.codes.by_domain)})
    wanted = database.upload(pa.table({"concept": pa.array(concepts, pa.string())}))
    table = open_table(database, layout.ancestors)
    pairs = database.rows(f"""
        SELECT concept, {table.text("descendant")}
        FROM {table.view} JOIN {wanted} ON concept = {table.text("ancestor")}
    """)
    descendants = defaultdict(list)
    for concept, descendant in pairs:
        if descendant is not None:
            descendants[concept].append(descendant)
    return descendants


def find_ancestors(database: Database, layout: Layout, features: Sequence[Entry]) -> dict[str, list[str]]:
    """By `feature_of`, each concept and its ancestors. Only a long list is adjusted for by them."""
    concepts = sorted({entry.code for entry in features})
    if layout.ancestors is None or len(concepts) <= FEW_CODES:
        return {}
    wanted = database.upload(pa.table({"concept": pa.array(concepts, pa.string())}))
    table = open_table(database, layout.ancestors)
    pairs = database.rows(f"""
        SELECT concept, {table.text("ancestor")}
        FROM {table.view} JOIN {wanted} ON concept = {table.text("descendant")}
    """)
    ancestors = {concept: {concept} for concept in concepts}
    for concept, ancestor in pairs:
        ancestors[concept].add(ancestor or concept)
    return {feature_of(entry): sorted(ancestors[entry.code]) for entry in features}


def _codes(by_domain: Mapping[str, Sequence[str]]) -> list[str]:
    return [code.strip() for codes in by_domain.values() for code in codes]


def feature_of(entry: Entry) -> str:
    """The code as the cohort's list has it."""
    return f"{entry.domain}:{entry.code}"


def find_names(database: Database, layout: Layout, features: Sequence[Entry]) -> dict[str, str]:
    """By `feature_of`. A code with few lines gets no term, and its name could point to a patient."""
    lines: Counter[tuple[str, str]] = Counter()
    for entry in features:
        lines[entry.domain, entry.code] += entry.lines
    common = {(entry.domain, entry.code): entry for entry in features}
    common = {key: entry for key, entry in common.items() if lines[key] >= MIN_REPORTABLE_COUNT}
    if layout.names is None or not common:
        return {}
    wanted = database.upload(pa.table({"wanted": sorted({code for _, code in common})}))
    table = open_table(database, layout.names)
    rows = database.rows(f"""
        SELECT coalesce({table.text("domain")}, ''), wanted, min({table.text("name")})
        FROM {table.view} JOIN {wanted} ON wanted = upper(replace({table.text("code")}, '.', ''))
        GROUP BY 1, 2
    """)
    stated = {(plain_domain(domain), code): name for domain, code, name in sorted(row for row in rows if row[2])}
    names = {feature_of(entry): stated.get(key) or stated.get(("", entry.code)) for key, entry in common.items()}
    return {feature: name for feature, name in names.items() if name is not None}
