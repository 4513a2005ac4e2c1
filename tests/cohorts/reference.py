"""A cohort built one patient at a time, from sets of days, as docs/cohorts.md describes it."""

from collections import Counter, defaultdict
from datetime import date, timedelta
from itertools import pairwise
from math import ceil

DAY = timedelta(1)
OPTIONS = {"name", "within_days", "at_least", "index_day", "days", "death", "sum"}


def days_from(first, last):
    return {first + number * DAY for number in range((last - first).days + 1)}


def plain(code):
    return (code or "").replace(".", "").strip().upper()


def codes_of(line):
    domain = (line["domain"] or "").strip().lower()
    return {(domain, plain(line[column])) for column in ("code", "code2") if domain and plain(line[column])}


def is_listed(domain, code, code_list):
    patterns = [plain(pattern) for pattern in ({} if domain in OPTIONS else code_list).get(domain, [])]
    return any(code.startswith(pattern[:-1]) if pattern.endswith("*") else code == pattern for pattern in patterns)


def having(lines, code_list):
    return [line for line in lines if any(is_listed(*code, code_list) for code in codes_of(line))]


def last_day(line):
    if line["end_date"] is not None:
        return max(line["end_date"], line["date"])
    return line["date"] + max(ceil(line["days_supply"] or 1) - 1, 0) * DAY


def bridged(days, gap):
    """With the days of each gap that is no longer."""
    ordered = sorted(days)
    short_gaps = [(first, last) for first, last in pairwise(ordered) if 1 < (last - first).days <= gap + 1]
    return days.union(*(days_from(first, last) for first, last in short_gaps))


def run_around(day, days):
    first = last = day
    while first - DAY in days:
        first -= DAY
    while last + DAY in days:
        last += DAY
    return first, last


def before(lines, index, within, with_index_day=False):
    started = [line for line in lines if line["date"] < index or (with_index_day and line["date"] == index)]
    return [line for line in started if within is None or last_day(line) >= index - within * DAY]


def by_id(rows):
    grouped = defaultdict(list)
    for row in rows:
        if row["id"] is not None:
            grouped[row["id"]].append(row)
    return grouped


def agreed(rows, column):
    values = {row[column] for row in rows} - {None}
    return values.pop() if len(values) == 1 else None


class Reference:
    """`rows` are the cohort by id. `left` counts who is left of each arm after each step, in order."""

    def __init__(self, tables, definition, as_of=None):
        self.definition, self.as_of = definition, as_of
        usable = [line for line in tables["events"] if line["id"] is not None and line["date"] is not None]
        self.lines, self.members, self.spans = by_id(usable), by_id(tables["members"]), by_id(tables["enrollment"])
        self.last_claim = max(line["date"] for line in usable)
        self.domains = definition["features"].get("domains") or sorted({d for x in usable for d, _ in codes_of(x)})
        exposure_days = [[line["date"] for line in having(usable, arm)] for arm in definition["arms"].values()]
        self.common = days_from(max(map(min, exposure_days)), min(map(max, exposure_days)))
        self.rows, self.left = {}, defaultdict(Counter)
        for person in list(self.members if as_of else self.lines):
            self.follow(person)

    def enrolled_days(self, person):
        no_end = date(2023, 1, 1)
        spans = [span for span in self.spans[person] if span["start"] is not None]
        days = set().union(*(days_from(span["start"], span["end"] or no_end) for span in spans))
        days = bridged(days, self.definition["enrollment_gap_days"])
        days = {day for day in days if day >= self.definition.get("data_start", date.min)}
        if self.as_of:
            return days
        if data_end := self.definition.get("data_end"):
            return {day for day in days if day <= data_end}
        if no_end in days:
            opened, _ = run_around(no_end, days)
            return {day for day in days if day < opened or day <= self.last_claim}
        return days

    def follow(self, person):
        definition, lines, member = self.definition, self.lines[person], self.members[person]
        exposures = {arm: having(lines, codes) for arm, codes in definition["arms"].items()}
        firsts = {arm: min(line["date"] for line in used) for arm, used in exposures.items() if used}
        if not firsts and not self.as_of:
            return
        arm = "members" if self.as_of else min(firsts, key=firsts.get)
        index = self.as_of or firsts[arm]
        switch = min((day for other, day in firsts.items() if other != arm), default=None)
        enrolled = self.enrolled_days(person)
        enrolled_from, enrolled_to = run_around(index, enrolled)
        death = min((row["death_date"] for row in member if row["death_date"]), default=None)
        age = self.age(agreed(member, "birth_date"), index)

        enrollment = [index in enrolled]
        if definition["washout_days"]:
            enrollment.append(enrolled_from <= index - definition["washout_days"] * DAY)
        eligibility = [death is None or death >= index]
        if "min_age" in definition:
            eligibility += [age is not None and age >= definition["min_age"], (age or 0) <= definition["max_age"]]
        eligibility += [self.meets(lines, index, criterion) for criterion in definition["require"]]
        eligibility += [not self.meets(lines, index, criterion) for criterion in definition["exclude"]]
        if self.as_of:
            tests = [True, *enrollment, switch is None or switch >= index, *eligibility]
        else:
            end = self.end_of_follow_up(index, exposures[arm], switch, enrolled_to, death)
            tests = [True, switch != index, *([switch is None] if definition["both_arms"] == "exclude" else [])]
            tests += [bool(member), *enrollment, *([index in self.common] if definition["common_period"] else [])]
            tests += eligibility
            if definition["min_follow_up_days"]:
                tests.append(len(days_from(index, end)) >= definition["min_follow_up_days"])
        for step in range(len(tests)):
            self.left[step][arm] += all(tests[: step + 1])
        if not all(tests):
            return

        sex = agreed([{"sex": row["sex"] and row["sex"].upper()} for row in member], "sex")
        row = {"index_date": index, "age": age, "sex": sex, "region": agreed(member, "region")}
        row |= self.features(lines, index)
        if not self.as_of:
            prescribers = [line["prescriber"] for line in exposures[arm] if line["date"] == index]
            row |= {"treatment": arm, "prescriber": min(filter(None, prescribers), default=None)}
            row |= self.outcome(lines, index, end, death)
            for name, control in definition["negative_controls"].items():
                window = days_from(index + DAY, min(enrolled_to, death or date.max, index + control["days"] * DAY))
                days_with = {line["date"] for line in having(lines, control)} & window
                row[name] = len(days_with) * control["days"] / max(len(window), 1)
        self.rows[person] = row

    @staticmethod
    def age(birth, index):
        if birth is None:
            return None
        years = index.year - birth.year - ((index.month, index.day) < (birth.month, birth.day))
        return years if 0 <= years <= 120 else None

    @staticmethod
    def meets(lines, index, criterion):
        seen = before(having(lines, criterion), index, criterion.get("within_days"), criterion["index_day"])
        return len({line["date"] for line in seen}) >= criterion["at_least"]

    def end_of_follow_up(self, index, refills, switch, enrolled_to, death):
        ends = [enrolled_to, death]
        follow_up = self.definition.get("follow_up", self.definition["outcome"])
        if "days" in follow_up:
            ends.append(index + (follow_up["days"] - 1) * DAY)
        if follow_up.get("kind") == "on_treatment":
            supplied = set().union(*(days_from(line["date"], last_day(line)) for line in refills))
            _, supplied_to = run_around(index, bridged(supplied, follow_up["gap_days"]))
            ends += [supplied_to + follow_up["grace_days"] * DAY, switch and switch - DAY]
        return min(filter(None, ends))

    def countable(self, lines):
        if self.definition["duplicate_lines"] == "keep":
            return lines
        return list({tuple(line.values()): line for line in lines}.values())

    def outcome(self, lines, index, end, death):
        outcome = self.definition["outcome"]
        followed = days_from(index, end)
        if "sum" not in outcome:
            event_days = {line["date"] for line in having(lines, outcome)} | ({death} if outcome["death"] else set())
            first = min(event_days & followed, default=None)
            return {"event": int(first is not None), "time": len(days_from(index, first or end))}
        if len(followed) < outcome["days"] and end != death:
            return {"outcome": None, "time": len(followed)}
        listed = having(lines, outcome) if set(outcome) - OPTIONS else lines
        summed = [line for line in self.countable(listed) if line["date"] in followed]
        total = len(summed) if outcome["sum"] == "count" else sum(line["amount"] or 0 for line in summed)
        return {"outcome": total, "time": len(followed)}

    def features(self, lines, index):
        features = self.definition["features"]
        lookback = features["lookback_days"]
        dated = [line for line in lines if index - lookback * DAY <= line["date"] < index]
        barred = [*self.definition["arms"].values(), features.get("exclude", {})]
        seen = set().union(*map(codes_of, before(lines, index, lookback)))
        kept = [code for code in seen if code[0] in self.domains and not any(is_listed(*code, bar) for bar in barred)]
        row = {"index_year": index.year, "codes": sorted(map(":".join, kept))}
        row["prior_amount"] = sum(line["amount"] or 0 for line in self.countable(dated))
        for domain in self.domains:
            row[f"{domain}_days"] = len({line["date"] for line in dated if domain in dict(codes_of(line))})
        for name, flag in features["flags"].items():
            row[name] = int(bool(before(having(lines, flag), index, flag.get("within_days", lookback))))
        for name, codes in features["values"].items():
            measured = [(line["date"], line["value"]) for line in having(dated, codes) if line["value"] is not None]
            row[name] = max(measured)[1] if measured else None
        return row
