# Three first-line drugs for type 2 diabetes. To make up the table:
#   python -c "from earl_spark.study.diabetes import diabetes_cohort as c; c(20_000).to_parquet('diabetes.parquet')"

source: diabetes.parquet
output: lake/first-line
id: member_id
treatment: first_line
arms: [metformin, sglt2, glp1]   # in place of treated. Effects are against the first
outcome: a1c_6m
better: lower
covariates: [age, a1c, bmi, egfr]
never_treat:                     # by arm. The rule chooses among those that are left
  metformin: "egfr < 30"
  sglt2: "egfr < 25"
treatment_cost: {sglt2: 0.05, glp1: 0.15}    # in points of A1c that each must lower to be worth its price
rule: {form: tree}
