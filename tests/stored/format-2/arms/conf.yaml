source: cohort.csv
output: runs
engine: local
mlflow: false
id: member_id
better: lower
propensity: logistic
outcome_model: linear
folds: 2
treatment: first_line
arms: [metformin, sglt2, glp1]
outcome: a1c_6m
covariates: [age, a1c, bmi, egfr]
never_treat: {metformin: egfr < 45}
treatment_cost: {glp1: 0.15}
rule:
  lambdas: [0.01]
  shifts: [0.5]
  cv_folds: 2
