"""Long tables of claims that mix the traps of a new-user study at random, and whose true effect is known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

TRAPS = (
    "outcome on the index date",
    "index stay",
    "confounder on the index date",
    "switch after the event",
    "stop when worse",
    "claims start late",
    "claims end early",
    "claims still arriving",
    "uptake as risk falls",
    "reversed fills",
    "coverage closed before death",
)
EFFECTS = ("none", "helps", "harms", "kills the frail")
OUTCOMES = ("restricted_mean", "event_free", "count", "amount")
YEAR, LAST_DAY, STAY_COST, FILL_COST = 365, 2190, 8000.0, {"NEW": 40.0, "OLD": 10.0}


@dataclass(frozen=True)
class Study:
    """`effect` is each person's, of starting the new drug. It is NaN for those who are no new users."""

    traps: frozenset
    kind_of_effect: str
    outcome: str
    settings: dict
    effect: np.ndarray


def draw_study(seed, traps=None, kind_of_effect=None, outcome=None, people=None):
    """What is not given is drawn."""
    rng = np.random.default_rng(seed)
    drawn = frozenset(trap for trap in TRAPS if rng.random() < 0.5)
    traps = drawn if traps is None else frozenset(traps)
    kind_of_effect = kind_of_effect or rng.choice(EFFECTS)
    outcome = outcome or rng.choice(OUTCOMES, p=[0.4, 0.3, 0.15, 0.15])
    world = _World(rng, traps, kind_of_effect, people or int(rng.integers(4000, 12_000)))
    cohort = {"tables": world.tables(), "arms": {"new": {"drug": ["NEW"]}, "old": {"drug": ["OLD"]}}}
    if outcome in ("count", "amount"):
        cohort["outcome"] = {"sum": outcome, "condition": ["I50"], "days": YEAR}
        settings = {"cohort": cohort, "better": "lower"}
    else:
        cohort["outcome"] = {"condition": ["I50"]}
        settings = {"cohort": cohort, "better": "higher", "horizon": YEAR, "measure": outcome}
    effect = world.mean_outcome(True, outcome) - world.mean_outcome(False, outcome)
    return Study(traps, str(kind_of_effect), str(outcome), settings, np.where(world.is_new_user, effect, np.nan))


class _World:
    """Days count from the start of enrollment. Hazards are (people, days), from the day after each one's start."""

    def __init__(self, rng, traps, kind_of_effect, people):
        self.rng, self.traps, self.kind_of_effect, self.people = rng, traps, kind_of_effect, people
        self.first_day = 730 if "claims start late" in traps else 0
        self.last_day = LAST_DAY - 400 * ("claims end early" in traps)
        self.age = rng.integers(50, 90, people)
        self.has_kidney_disease = rng.random(people) < 0.25
        # No claim shows who is frail.
        self.is_frail = rng.random(people) < 0.25
        self.is_prompted = rng.random(people) < 0.08 * ("outcome on the index date" in traps or "index stay" in traps)
        self.is_long_user = rng.random(people) < 0.15 * ("claims start late" in traps)
        self.start = rng.integers(self.first_day + 30, self.last_day - 30, people)
        self.start[self.is_long_user] = self.first_day + rng.integers(0, 30, self.is_long_user.sum())
        self.risk_falls_on = rng.integers(self.first_day + 400, self.last_day - 400)
        odds = 0.03 * (self.age - 70) + 0.9 * self.has_kidney_disease + 1.2 * self.is_prompted + rng.uniform(-0.8, 0.2)
        if "uptake as risk falls" in traps:
            odds += 2.4 * np.clip((self.start - self.risk_falls_on) / YEAR + 0.7, 0, 1) - 1.2
        self.gets_new = (rng.random(people) < expit(odds)) & ~self.is_long_user
        self.never_takes = self.gets_new & (rng.random(people) < 0.3 * ("reversed fills" in traps))
        self.is_new_user = ~self.is_long_user & ~self.never_takes

    def hazards(self, takes_new):
        """Of a stay for heart failure, which can recur, and of death."""
        days = np.arange(1, YEAR + 1)
        takes_new = np.broadcast_to(takes_new, self.people)
        risk = np.exp(0.03 * (self.age - 70) + 0.8 * self.has_kidney_disease + 0.7 * self.is_prompted)
        ratio = {"helps": 0.7, "harms": 1.4}.get(self.kind_of_effect, 1.0)
        of_stay = (risk * np.where(self.is_frail, 5, 1) * np.where(takes_new, ratio, 1) / 5000)[:, None]
        # The first months after a start are the riskiest, and a long-time user is past them.
        of_stay = of_stay * np.where((days <= 90) & ~self.is_long_user[:, None], 2.0, 1.0)
        if "uptake as risk falls" in self.traps:
            of_stay *= np.where(self.start[:, None] + days < self.risk_falls_on, 1.6, 0.6)
        is_killed = takes_new & self.is_frail & (self.kind_of_effect == "kills the frail")
        of_death = risk * np.where(self.is_frail, 2, 1) / 12_000 + is_killed / 400
        return of_stay, np.repeat(of_death[:, None], YEAR, axis=1)

    def mean_outcome(self, takes_new, outcome):
        of_stay, of_death = self.hazards(takes_new)
        if outcome in ("count", "amount"):
            alive_that_morning = np.cumprod(1 - of_death, axis=1) / (1 - of_death)
            return (alive_that_morning * of_stay).sum(axis=1) * (STAY_COST if outcome == "amount" else 1)
        free = np.cumprod((1 - of_stay) * (1 - of_death), axis=1)
        return free[:, -1] if outcome == "event_free" else 1 + free[:, :-1].sum(axis=1)

    def tables(self):
        rng, people = self.rng, self.people
        of_stay, of_death = self.hazards(self.gets_new & ~self.never_takes)
        death = self.start + _first_day(rng.random(of_death.shape) < of_death)
        stays = rng.random(of_stay.shape) < of_stay
        leaves = self.start + rng.geometric(np.where(self.age < 65, 1 / 1500, 1 / 4000))
        covered_to = np.minimum(np.minimum(leaves, death), LAST_DAY)
        last_claim = covered_to
        if "coverage closed before death" in self.traps:
            closed = np.maximum(death - rng.integers(1, 31, people), self.start)
            covered_to = np.where(death == covered_to, closed, covered_to)
        ids = np.arange(people)
        members = pd.DataFrame({"id": ids, "birth_year": _date(self.start).year - self.age})
        members["sex"] = rng.choice(["F", "M"], people)
        members["death_date"] = _date(np.minimum(death, LAST_DAY)).where(death <= LAST_DAY)
        events = [self._medical(stays), self._pharmacy(self.start + _first_day(stays))]
        events = [self._as_extracted(pd.concat(lines, ignore_index=True), last_claim) for lines in events]
        enrollment = pd.DataFrame({"id": ids, "start": _date(0 * ids), "end": _date(covered_to)})
        if rng.random() < 0.5:
            events = [pd.concat(events, ignore_index=True)]
        return {"members": members, "enrollment": enrollment, "events": events}

    def _lines(self, who, day, domain, code, amount=0.0, **columns):
        table = {"id": np.arange(self.people), "day": day, "domain": domain, "code": code, "amount": amount}
        return pd.DataFrame(table | columns)[np.broadcast_to(who, self.people)]

    def _medical(self, stays):
        rng, start, people = self.rng, self.start, self.people
        lines = [self._lines(True, rng.integers(0, LAST_DAY + 1, people), "condition", "Z00", 90.0) for _ in range(8)]
        who, day = np.nonzero(stays)
        lines.append(pd.DataFrame({"id": who, "day": start[who] + day + 1, "domain": "condition", "code": "I50"}))
        lines[-1]["amount"] = STAY_COST
        is_coded_early = rng.random(people) < (0.3 if "confounder on the index date" in self.traps else 1)
        lines.append(self._lines(self.has_kidney_disease & is_coded_early, start - 20, "condition", "N18"))
        lines.append(self._lines(self.has_kidney_disease, start, "condition", "N18"))
        nights = 3 * ("index stay" in self.traps)
        lines.append(self._lines(self.is_prompted, start, "condition", "I50", STAY_COST, end_day=start + nights))
        lines += [
            self._lines(self.is_prompted, start + 1 + night, "condition", "I50", 150.0) for night in range(nights)
        ]
        return lines

    def _pharmacy(self, first_stay):
        rng, start, people = self.rng, self.start, self.people
        drug = np.where(self.gets_new, "NEW", "OLD")
        cost = np.where(self.gets_new, FILL_COST["NEW"], FILL_COST["OLD"])
        takes_until = np.where(self.never_takes, start, start + 400)
        lines = [self._lines(True, rng.integers(0, LAST_DAY + 1, people), "drug", "OTHER", 5.0) for _ in range(3)]
        if "stop when worse" in self.traps:
            stops = self.gets_new & (rng.random(people) < 0.6)
            takes_until = np.where(stops, np.clip(first_stay - 90, start, takes_until), takes_until)
        if "switch after the event" in self.traps:
            switches = ~self.gets_new & (rng.random(people) < 0.5)
            takes_until = np.where(switches, np.minimum(first_stay, takes_until), takes_until)
            lines.append(self._lines(switches, first_stay + 7, "drug", "NEW", FILL_COST["NEW"], days_supply=30))
        for day in range(0, 400, 30):
            lines.append(self._lines(start + day <= takes_until, start + day, "drug", drug, cost, days_supply=30))
        reversed_on = start + rng.integers(0, 15, people)
        return [*lines, self._lines(self.never_takes, reversed_on, "drug", drug, -cost, days_supply=30)]

    def _as_extracted(self, lines, last_claim):
        day = lines["day"].to_numpy()
        is_billed = (day <= last_claim[lines["id"]]) | (lines["amount"] < 0)
        is_kept = is_billed & (day >= self.first_day) & (day <= self.last_day)
        if "claims still arriving" in self.traps:
            is_kept &= self.rng.random(len(lines)) < (self.last_day - day) / 60
        lines = lines[is_kept]
        dates = {
            name: _date(lines[column]) for name, column in (("date", "day"), ("end_date", "end_day")) if column in lines
        }
        return lines.assign(**dates).drop(columns=["day", "end_day"], errors="ignore")


def _first_day(happens):
    """Counted from 1, and far off where it never does."""
    return np.where(happens.any(axis=1), happens.argmax(axis=1) + 1, 10_000)


def _date(days):
    return pd.Timestamp("2016-01-01") + pd.to_timedelta(np.asarray(days, float), "D")
