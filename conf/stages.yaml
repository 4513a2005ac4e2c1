# A first-line drug, and then insulin or nothing for those above goal at six months. arms.yaml makes up the table.

source: diabetes.parquet
output: lake/sequence
id: member_id
outcome: a1c_12m
better: lower
stages:                          # in place of treatment and covariates
  - treatment: first_line
    arms: [metformin, sglt2, glp1]
    covariates: [age, a1c, bmi, egfr]
  - treatment: add_on
    treated: insulin
    covariates: [a1c_6m]         # it also sees the first stage's covariates, and its treatment
    when: "a1c_6m > 7"           # who faces this decision. The others may have no add_on
    rule: {form: tree, max_depth: 1}
