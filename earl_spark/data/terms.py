"""Parses model terms such as `age`, `age:sex` and `age^2`. Nothing is evaluated as code."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import product

import numpy as np

from earl_spark.core.nuisance.glm import Product
from earl_spark.data.encoding import MAX_TERMS, Encoding
from earl_spark.data.features import Number
from earl_spark.errors import InputError, suggest

_MAX_POWER = 9


def parse_terms(terms: Sequence[str], columns: Sequence[str], encoding: Encoding, setting: str) -> tuple[Product, ...]:
    """The intercept and the terms, as products of the design columns `encoding.slots_of(columns)`."""
    slots = encoding.slots_of(columns)
    features = {feature.name: feature for feature in encoding.features}
    products: dict[Product, None] = {(0,): None}
    for term in terms:
        factors: list[list[Product]] = []
        for name, power in _factors(term, columns, setting):
            own = np.searchsorted(slots, encoding.slot[encoding.spans[name]]).tolist()
            if isinstance(features[name], Number):
                # A power applies to the value. The indicator of a missing value stays as it is.
                factors.append([(own[0],) * power, *((slot,) for slot in own[1:])])
            else:
                factors.append([(slot,) for slot in own])
        if len(products) + np.prod([float(len(factor)) for factor in factors]) > MAX_TERMS:
            raise InputError(f"{setting} makes more than {MAX_TERMS:,} terms at {term!r}. Use fewer interactions.")
        products |= dict.fromkeys(tuple(sorted(sum(parts, ()))) for parts in product(*factors))
    return tuple(products)


def _factors(term: str, columns: Sequence[str], setting: str) -> list[tuple[str, int]]:
    factors = []
    for part in [term] if term in columns else map(str.strip, term.split(":")):
        raised = None if part in columns else re.fullmatch(rf"(.+?)\s*\^\s*([1-{_MAX_POWER}])", part)
        name, power = (raised[1], int(raised[2])) if raised else (part, 1)
        if name not in columns:
            hint = suggest(name, columns) or " A term is a covariate, a product such as a:b, or a power such as a^2."
            raise InputError(f"{setting} has the term {term!r}, but {name!r} is not in covariates.{hint}")
        factors.append((name, power))
    return factors
