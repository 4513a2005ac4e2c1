"""Parses model terms such as `age`, `age:sex` and `age^2`. Nothing is evaluated as code."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import chain, product
from math import prod

import numpy as np

from earl_spark.core.nuisance.glm import Product
from earl_spark.data.encoding import Encoding
from earl_spark.data.features import MAX_TERMS, Number
from earl_spark.errors import InputError, suggest

_POWER = re.compile(r"(?P<name>.+?)\s*\^\s*(?P<power>[1-9])")


def parse_terms(terms: Sequence[str], columns: Sequence[str], encoding: Encoding, setting: str) -> tuple[Product, ...]:
    """The intercept and the terms, as products of the columns of a design that holds `columns` alone."""
    selected = encoding.design_columns(columns)
    features = {feature.name: feature for feature in encoding.features}
    products: dict[Product, None] = {(0,): None}
    for term in terms:
        # A factor with several design columns, such as a category, gives a product for each of them.
        factors: list[list[Product]] = []
        for name, power in _factors(term, columns, setting):
            indices = np.searchsorted(selected, encoding.design_column[encoding.spans[name]]).tolist()
            options: list[Product] = [(index,) for index in indices]
            if isinstance(features[name], Number):
                # A power applies to the value. The indicator of a missing value stays as it is.
                options[0] = options[0] * power
            factors.append(options)
        if len(products) + prod(len(options) for options in factors) > MAX_TERMS:
            raise InputError(
                f"{setting} makes more than {MAX_TERMS:,} terms at {term!r}. Use fewer interactions.",
                code="too_many_terms",
            )
        for parts in product(*factors):
            products[tuple(sorted(chain(*parts)))] = None
    return tuple(products)


def _factors(term: str, columns: Sequence[str], setting: str) -> list[tuple[str, int]]:
    """Each factor's column and power. A column whose name holds a colon or a caret is taken as it is."""
    parts = [term] if term in columns else [part.strip() for part in term.split(":")]
    factors = []
    for part in parts:
        name, power = part, 1
        if part not in columns and (raised := _POWER.fullmatch(part)):
            name, power = raised["name"], int(raised["power"])
        if name not in columns:
            hint = suggest(name, columns) or " A term is a covariate, a product such as a:b, or a power such as a^2."
            raise InputError(
                f"{setting} has the term {term!r}, but {name!r} is not in covariates.{hint}",
                code="not_a_covariate",
                column=name,
            )
        factors.append((name, power))
    return factors
