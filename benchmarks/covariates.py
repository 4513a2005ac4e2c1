"""Tables of covariates for the problems: simulated ones, and those of six public studies.

The studies are right heart catheterization (Connors et al. 1996), NHEFS (Hernán and Robins), ACTG 175 (Hammer et al.
1996), the 2016 Atlantic Causal Inference Conference's challenge (Dorie et al. 2019), GUSTO-I, and the International
Stroke Trial (Sandercock et al.).
"""

import os
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

_RHC_LEFT_OUT = ["X", "ptid", "sadmdte", "dschdte", "dthdte", "lstctdte", "death", "t3d30", "dth30", "swang1"]
_ACTG = "age wtkg hemo homo drugs karnof oprior z30 preanti race gender str2 strat symptom cd40 cd80"
_NHEFS = """
    sex age race income marital education ht wt71 smokeintensity smokeyrs asthma bronch hf hbp pepticulcer diabetes
    alcoholfreq alcoholhowmuch headache nerves active exercise cholesterol price71
"""
_GUSTO = "age sex Killip sysbp pulse miloc ste height weight pmi dia htn smk fam prevcvd prevcabg ttr"
_IST = "AGE SEX STYPE RDELAY RCONSC RSLEEP RATRIAL RCT RVISINF RASP3 RSBP RDEF1 RDEF2 RDEF3 RDEF4 RDEF5"


def data_file(name):
    """rhc.csv is on Vanderbilt Biostatistics' data page, actg175.txt is R's speff2trial::ACTG175, gusto.csv.gz is
    R's predtools::gusto, and ist.csv.gz is the International Stroke Trial's public database."""
    path = Path(os.environ.get("BENCH_DATA", "data"), name)
    if not path.exists():
        raise SystemExit(f"{path} is missing. Set BENCH_DATA to a folder that has it.")
    return path


def rhc(rng):
    return pd.read_csv(data_file("rhc.csv")).drop(columns=_RHC_LEFT_OUT)


def actg(rng):
    return pd.read_csv(data_file("actg175.txt"), sep=" ")[_ACTG.split()]


def gusto_trial():
    """With its treatment `tx` and its outcome `day30`."""
    return pd.read_csv(data_file("gusto.csv.gz"))[[*_GUSTO.split(), "tx", "day30"]]


def gusto(rng, size):
    return gusto_trial()[_GUSTO.split()].sample(size, random_state=rng, ignore_index=True)


def ist(rng):
    return pd.read_csv(data_file("ist.csv.gz"), usecols=_IST.split(), encoding="latin-1")


def nhefs(rng):
    from causaldata import nhefs_complete

    table = nhefs_complete.load_pandas().data[_NHEFS.split()]
    return table.astype(dict.fromkeys(table.select_dtypes("category"), str))


def acic_file(name):
    """causallib ships the challenge's covariates, and ten of its simulations."""
    return pd.read_csv(Path(find_spec("causallib").origin).parent / "datasets/data/acic_challenge_2016" / name)


def acic(rng):
    return acic_file("x.csv")


def _named(columns):
    return pd.DataFrame(np.transpose(columns)).add_prefix("x")


def mixed(rng, size):
    """Six correlated measurements, a skewed one, a count and two indicators."""
    z = np.sqrt(0.2) * rng.normal(size=size) + np.sqrt(0.8) * rng.normal(size=(10, size))
    return _named([*z[:6], np.exp(0.6 * z[6]), rng.poisson(np.exp(0.4 * z[7])), z[8] > 0, z[9] > 0.8])


def normal(rng, size):
    return _named(rng.normal(size=(20, size)))


def uniform(rng, size):
    return _named(rng.random((8, size)))


def flags(rng, size):
    """120 codes, from x0 in half of the patients to x119 in one of a hundred, with an age and a skewed cost."""
    frailty = rng.gamma(4, 1 / 4, size)
    codes = rng.random((120, size)) < np.geomspace(0.5, 0.01, 120)[:, None] * frailty
    age = np.round(45 + 15 * frailty + 10 * rng.normal(size=size))
    cost = np.round(frailty * np.exp(7 + 1.5 * rng.normal(size=size))) * (rng.random(size) < 0.8)
    return _named(codes.astype(int)).assign(age=age, cost=cost)


def members(rng, size):
    """A health plan's: an age, last year's cost and stays, a laboratory value with gaps, and twenty conditions."""
    frailty = rng.gamma(3, 1 / 3, size)
    conditions = rng.random((20, size)) < np.geomspace(0.35, 0.02, 20)[:, None] * np.sqrt(frailty)
    return _named(conditions.astype(int)).assign(
        age=np.round(52 + 9 * frailty + 11 * rng.normal(size=size)),
        cost=np.round(frailty * np.exp(7.6 + 1.2 * rng.normal(size=size))) * (rng.random(size) < 0.9),
        stays=rng.poisson(0.25 * frailty),
        egfr=np.where(rng.random(size) < 0.2, np.nan, np.round(88 - 12 * frailty + 16 * rng.normal(size=size))),
        plan=rng.choice(["HMO", "PPO", "Medicaid"], size, p=[0.5, 0.3, 0.2]),
    )
