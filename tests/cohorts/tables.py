"""Small, dirty tables of claims, and definitions drawn at random. Days are few, so that edges are often met."""

import random
from datetime import date, timedelta

import pandas as pd
import pyarrow as pa

from tests.support import as_pandas

START = date(2019, 10, 1)
CODES = {
    "drug": ["A1", "a1", "A.2", "B1", "B2 ", "C1", "C2"],
    "condition": ["E11.9", "E119", "e11.0", "I21.4", "I219", "S93", "A1", "x'); --"],
    "lab": ["LDL", "HDL"],
}
ARMS = {"new": {"drug": ["A*"]}, "old": {"drug": ["B1", "b2"]}}
SCHEMAS = {
    "members": {"birth_date": pa.date32(), "sex": pa.string(), "death_date": pa.date32(), "region": pa.string()},
    "enrollment": {"start": pa.date32(), "end": pa.date32()},
    "events": {
        "date": pa.date32(),
        "domain": pa.string(),
        "code": pa.string(),
        "code2": pa.string(),
        "end_date": pa.date32(),
        "days_supply": pa.float64(),
        "amount": pa.float64(),
        "value": pa.float64(),
        "prescriber": pa.string(),
    },
}


def day(number):
    return START + timedelta(number)


def sometimes(rng, chance, value):
    return value if rng.random() < chance else None


def random_line(rng, person, on, domain=None, code=None):
    domain = domain or rng.choice(["drug", "condition", "condition", "lab"])
    others = CODES[domain][-2:] if domain == "drug" else CODES[domain]
    return {
        "id": sometimes(rng, 0.99, person),
        "date": sometimes(rng, 0.98, day(on)),
        "domain": sometimes(rng, 0.98, rng.choice([domain, domain.upper()])),
        "code": sometimes(rng, 0.97, code or rng.choice(others)),
        "code2": sometimes(rng, 0.3, rng.choice(others)),
        "end_date": sometimes(rng, 0.2, day(on + rng.randint(-2, 12))),
        "days_supply": sometimes(rng, 0.8 * (domain == "drug"), rng.choice([0, -3, 1, 4.5, 7, 10])),
        "amount": sometimes(rng, 0.9, rng.randint(-40, 400) / 4),
        "value": sometimes(rng, 0.8, rng.randint(50, 60)),
        "prescriber": sometimes(rng, 0.8, rng.choice(["P1", "P2", "P3"])),
    }


def random_claims(seed, people=250):
    """Lists of rows, by table."""
    rng = random.Random(seed)
    members, spans, lines = [], [], []
    for person in range(people):
        born = day(rng.randint(40, 110)).replace(year=rng.choice([1896, 1904, 1960, 1961, 1962, 1980, 2021]))
        member = {
            "id": person,
            "birth_date": sometimes(rng, 0.95, max(born, date(1900, 1, 2))),
            "sex": rng.choice(["F", "f", "M", None]),
            "death_date": sometimes(rng, 0.15, day(rng.randint(60, 150))),
            "region": rng.choice(["east", "west", None]),
        }
        members += [member for _ in range(rng.choices([0, 1, 2], [1, 30, 2])[0])]
        if rng.random() < 0.05:
            members.append(member | {"id": rng.choice([person, None]), "region": "north", "death_date": day(120)})
        first = rng.randint(0, 45)
        for _ in range(rng.randint(1, 5)):
            last = first + rng.randint(-3, 90)
            spans.append(
                {"id": person, "start": sometimes(rng, 0.97, day(first)), "end": sometimes(rng, 0.9, day(last))}
            )
            first = last + rng.randint(-8, 6)
        theirs = [random_line(rng, person, rng.randint(0, 160)) for _ in range(rng.randint(0, 40))]
        on, arm = rng.randint(40, 110), rng.choice([CODES["drug"][:3], CODES["drug"][3:5]])
        for _ in range(rng.randint(0, 6)):
            theirs.append(
                random_line(rng, person, on, "drug", rng.choice(arm if rng.random() < 0.9 else CODES["drug"]))
            )
            on += rng.randint(0, 13)
        lines += theirs + [line for line in theirs if rng.random() < 0.1]
        for line in theirs:
            if line["date"] and line["amount"] and rng.random() < 0.1:
                reversal = line | {"amount": -line["amount"], "date": line["date"] + timedelta(rng.choice([0, 0, 3]))}
                if line["days_supply"] and rng.random() < 0.5:
                    reversal |= {"days_supply": -line["days_supply"], "amount": rng.choice([None, 1 - line["amount"]])}
                lines += [reversal] * rng.choice([1, 1, 2])
    for rows in (members, spans, lines):
        rng.shuffle(rows)
    return {"members": members, "enrollment": spans, "events": lines}


def random_definition(seed):
    rng = random.Random(seed)

    def maybe(**settings):
        return settings if rng.random() < 0.5 else {}

    def criterion(codes):
        options = {"at_least": rng.choice([1, 1, 2]), "index_day": rng.random() < 0.5}
        return codes | options | maybe(within_days=rng.randint(15, 40))

    on_treatment = {"kind": "on_treatment", "gap_days": rng.randint(0, 6), "grace_days": rng.randint(0, 9)}
    event = {"condition": ["I21*"], "death": rng.random() < 0.5}
    total = {"sum": rng.choice(["amount", "count"]), "days": rng.randint(5, 50)}
    start = {"start_day": rng.choice([0, 1, 1, 3]), "death_grace_days": rng.choice([0, 10, 60])}
    outcomes = [
        {"outcome": event, "follow_up": start | on_treatment | maybe(days=20)},
        {"outcome": total | maybe(condition=["E11*", "I214"], lab=["LDL"]), "follow_up": start},
        {"outcome": event, "follow_up": start | maybe(days=30)},
    ]
    features = {
        "lookback_days": rng.randint(1, 50),
        "flags": {"diabetes": {"condition": ["E11*"]} | maybe(within_days=9), "on_c": {"drug": ["C1"]}},
        "values": {"ldl": {"lab": ["ldl"]}},
    }
    return {
        "arms": ARMS,
        "washout_days": rng.choice([0, 10, 25]),
        "enrollment_gap_days": rng.choice([0, 1, 3]),
        "both_arms": rng.choice(["exclude", "first"]),
        "common_period": rng.random() < 0.5,
        "min_follow_up_days": rng.choice([0, 0, 4]),
        "require": [criterion({"condition": ["E11*", "S93"], "lab": ["*"]}) for _ in range(rng.randint(0, 1))],
        "exclude": [criterion({"condition": ["I21.4"]}) for _ in range(rng.randint(0, 1))],
        "features": features | maybe(domains=["condition", "drug"]) | maybe(exclude={"condition": ["S*"]}),
        "negative_controls": {"sprains": {"condition": ["S93"], "days": rng.randint(1, 60)}},
        "member_columns": ["region"],
        "index_columns": ["prescriber"],
        "duplicate_lines": rng.choice(["once", "keep"]),
        **outcomes[seed % len(outcomes)],
        **maybe(min_age=58, max_age=119),
        **maybe(data_end=day(rng.randint(100, 170))),
        **maybe(data_start=day(rng.randint(10, 45))),
    }


def as_arrow(claims):
    schemas = {name: pa.schema({"id": pa.int64()} | columns) for name, columns in SCHEMAS.items()}
    return {name: pa.Table.from_pylist(rows, schemas[name]) for name, rows in claims.items()}


def as_tables(sources):
    """The setting `tables`, from each table's source."""
    return sources | {"events": {"source": sources["events"], "columns": {"code": ["code", "code2"]}}}


def rows_by_id(table):
    """In Python's own types."""
    frame = as_pandas(table).set_index("id")
    frame = frame.astype(object).where(frame.notna(), None)
    if "codes" in frame:
        frame["codes"] = pd.Series([list(codes) for codes in frame["codes"]], frame.index, dtype=object)
    return frame.to_dict("index")
