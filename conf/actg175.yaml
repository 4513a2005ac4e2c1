# A censored outcome: days free of progression or death in ACTG 175 (Hammer et al. 1996), a trial with four arms.
# The R package speff2trial has the data.

source: actg175.txt
filter: "arms IN (1, 2)"
output: lake/actg175
id: pidnum
treatment: arms
treated: 1
time: days                       # with event and horizon, in place of outcome
event: cens
event_label: 1                   # in spite of the column's name, 1 is an event
horizon: 900
measure: restricted_mean         # or event_free
better: higher
covariates: [age, wtkg, hemo, homo, drugs, karnof, race, gender, str2, symptom, cd40, cd80]
propensity: {constant: 0.5}
