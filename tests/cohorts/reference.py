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
    lines = lines if code_list.get("sum") == "amount" else as_care(lines)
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


def is_reversal(line):
    return (line["amount"] or 0) < 0 or (line["days_supply"] or 0) < 0


def size(line):
    return abs(line["amount"] or 0)


def without_reversed(lines, as_of, duplicates):
    """One person's. Each column of codes is netted by itself, and a line whose first is netted has no amount left."""

    def order(line):
        stated_end = line["end_date"] or (line["days_supply"] and line["date"] + (ceil(line["days_supply"]) - 1) * DAY)
        ties = [line["amount"], stated_end or None, line["value"], line["prescriber"]]
        return line["date"], is_reversal(line), *((tie is None, tie) for tie in ties)

    lines = [dict(line, whole=tuple(line.values())) for line in sorted(lines, key=order)]
    for column in ("code", "code2"):
        paid, standing, copies = defaultdict(list), defaultdict(list), Counter()
        for line in lines:
            if (as_of and line["date"] > as_of) or (column == "code2" and line[column] is None):
                continue
            code, meant = (line["domain"], (line[column] or "").strip()), size(line)
            if not is_reversal(line):
                paid[code].append(line)
                standing[code, meant].append(line)
                continue
            latest = [each for each in paid[code] if each["date"] == paid[code][-1]["date"]]
            if (supply := line["days_supply"] or 0) < 0 and meant not in map(size, paid[code]):
                meant = max((size(each) for each in latest if each["days_supply"] == -supply), default=meant)
            copies[line["whole"]] += 1
            if duplicates == "once" and copies[line["whole"]] > max(sum(size(each) == meant for each in latest), 1):
                netted = [line]
            else:
                netted = [line, standing[code, meant].pop()] if standing[code, meant] else []
            for each in netted:
                each[column] = None
                each[f"{column} is netted"] = True
    return lines


def is_stay(line):
    return last_day(line) > line["date"] and not line["days_supply"] and (line["domain"] or "").lower() != "drug"


def as_care(lines):
    return [line for line in lines if not is_reversal(line)]


def billed(lines):
    return [line for line in lines if "code is netted" not in line]


class Reference:
    """`rows` are the cohort by id. `left` counts who is left of each arm after each step, in order.

    The definition must state the span of the data.
    """

    def __init__(self, tables, definition, as_of=None):
        self.definition, self.as_of = definition, as_of
        usable = [line for line in tables["events"] if line["id"] is not None and line["date"] is not None]
        self.lines, self.members, self.spans = by_id(usable), by_id(tables["members"]), by_id(tables["enrollment"])
        self.start_day = definition["follow_up"]["start_day"]
        self.domains = definition["features"].get("domains") or sorted({d for x in usable for d, _ in codes_of(x)})
        unsigned = [line | {"amount": 0, "days_supply": 0} for line in usable]
        exposure_days = [[line["date"] for line in having(unsigned, arm)] for arm in definition["arms"].values()]
        self.common = days_from(max(map(min, exposure_days)), min(map(max, exposure_days)))
        self.rows, self.left = {}, defaultdict(Counter)
        for person in list(self.members if as_of else self.lines):
            self.follow(person)
        with_code = Counter(code for row in self.rows.values() for code in row["codes"])
        only_in_stay = Counter(code for row in self.rows.values() for code in row["codes"] if code in row["in doubt"])
        for row in self.rows.values():
            complications = {code for code in row.pop("in doubt") if only_in_stay[code] > 0.8 * with_code[code]}
            row["codes"] = [code for code in row["codes"] if code not in complications]

    def enrolled_days(self, person, death):
        no_end = date(2023, 1, 1)
        spans = [span for span in self.spans[person] if span["start"] is not None]
        days = set().union(*(days_from(span["start"], span["end"] or no_end) for span in spans))
        days = bridged(days, self.definition["enrollment_gap_days"])
        if self.as_of:
            return {day for day in days if day >= self.definition["data_start"]}
        data_end, grace = self.definition["data_end"], self.definition["follow_up"]["death_grace_days"]
        if days and death and death <= min(max(days) + grace * DAY, data_end):
            days |= days_from(max(days), death)
        return {day for day in days if self.definition["data_start"] <= day <= data_end}

    def follow(self, person):
        definition, lines, member = (
            self.definition,
            without_reversed(self.lines[person], self.as_of, self.definition["duplicate_lines"]),
            self.members[person],
        )
        exposures = {arm: having(lines, codes) for arm, codes in definition["arms"].items()}
        firsts = {arm: min(line["date"] for line in used) for arm, used in exposures.items() if used}
        if not firsts and not self.as_of:
            return
        arm = "members" if self.as_of else min(firsts, key=firsts.get)
        index = self.as_of or firsts[arm]
        switch = min((day for other, day in firsts.items() if other != arm), default=None)
        death = min((row["death_date"] for row in member if row["death_date"]), default=None)
        enrolled = self.enrolled_days(person, death)
        enrolled_from, enrolled_to = run_around(index, enrolled)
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
            if days := definition["outcome"].get("days"):
                tests.append(index + (self.start_day + days - 1) * DAY <= definition["data_end"])
            tests += eligibility
            if definition["min_follow_up_days"]:
                tests.append(len(self.followed(index, end)) >= definition["min_follow_up_days"])
        for step in range(len(tests)):
            self.left[step][arm] += all(tests[: step + 1])
        if not all(tests):
            return

        sex = agreed([{"sex": row["sex"] and row["sex"].upper()} for row in member], "sex")
        row = {
            "index_date": index,
            "index_year": index.year,
            "age": age,
            "sex": sex,
            "region": agreed(member, "region"),
        }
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
        follow_up = self.definition["follow_up"]
        if days := follow_up.get("days") or self.definition["outcome"].get("days"):
            ends.append(index + (self.start_day + days - 1) * DAY)
        if follow_up.get("kind") == "on_treatment":
            supplied = set().union(*(days_from(line["date"], last_day(line)) for line in refills))
            _, supplied_to = run_around(index, bridged(supplied, follow_up["gap_days"]))
            ends += [supplied_to + follow_up["grace_days"] * DAY, switch and switch - DAY]
        return min(filter(None, ends))

    def countable(self, lines):
        if self.definition["duplicate_lines"] == "keep":
            return lines
        return list({line["whole"]: line for line in lines}.values())

    def followed(self, index, end):
        return days_from(index + self.start_day * DAY, end)

    def outcome(self, lines, index, end, death):
        outcome = self.definition["outcome"]
        followed = self.followed(index, end)
        row = {"time": len(followed), "died": int(end == death)}
        coded = having(lines, outcome)
        diagnoses = having(lines, {"condition": outcome.get("condition", []), "sum": outcome.get("sum")})
        stays = before(diagnoses, index, None, with_index_day=self.start_day > 0)
        counted = {day for day in followed if all(day > last_day(stay) for stay in stays)}
        if "sum" not in outcome:
            row["death_time"] = len(followed)
            if event_days := {line["date"] for line in coded} & counted:
                return row | {"event": 1, "time": len(self.followed(index, min(event_days)))}
            return row | {"event": row["died"] * (1 if outcome["death"] else 2)}
        if len(followed) < outcome["days"] and end != death:
            return row | {"outcome": None}
        has_codes = set(outcome) - OPTIONS
        summed = [line for line in (coded if has_codes else billed(lines)) if line["date"] in counted]
        if outcome["sum"] == "count":
            return row | {"outcome": len(self.countable(as_care(summed)))}
        if not has_codes:
            exposures = [line for codes in self.definition["arms"].values() for line in having(lines, codes)]
            summed += [line for line in exposures if line["date"] in days_from(index, end) - followed]
        return row | {"outcome": sum(line["amount"] or 0 for line in self.countable(summed))}

    def features(self, lines, index):
        features = self.definition["features"]
        lookback = features["lookback_days"]
        dated = [line for line in lines if index - lookback * DAY <= line["date"] < index]
        on_index_date = [line for line in lines if line["date"] == index and self.start_day]
        diagnoses = [line for line in on_index_date if "condition" in dict(codes_of(line))]
        barred = [*self.definition["arms"].values(), features.get("exclude", {})]
        seen = set().union(*map(codes_of, before(lines, index, lookback) + diagnoses))
        kept = [code for code in seen if code[0] in self.domains and not any(is_listed(*code, bar) for bar in barred)]
        row = {"calendar_time": 1970 + (index - date(1970, 1, 1)).days / 365.25, "codes": sorted(map(":".join, kept))}
        outcome = {} if self.as_of else self.definition["outcome"]
        known = [
            line | {"code2": None} if is_stay(line) and last_day(line) >= index else line
            for line in before(lines, index, lookback) + diagnoses
        ]
        sure = set().union(*map(codes_of, known))
        row["in doubt"] = {":".join(code) for code in seen - sure if not is_listed(*code, outcome)}
        finished = [line for line in billed(dated) if not is_stay(line) or last_day(line) < index]
        row["prior_amount"] = sum(line["amount"] or 0 for line in self.countable(finished))
        for domain in self.domains:
            row[f"{domain}_days"] = len({line["date"] for line in dated if domain in dict(codes_of(line))})
        for name, flag in features["flags"].items():
            row[name] = int(bool(having(before(lines, index, flag.get("within_days", lookback)) + diagnoses, flag)))
        for name, codes in features["values"].items():
            measured = [(line["date"], line["value"]) for line in having(dated, codes) if line["value"] is not None]
            row[name] = max(measured)[1] if measured else None
        return row
