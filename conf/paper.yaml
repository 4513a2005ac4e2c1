# The paper's objective with correct parametric models, on 500 rows of its Scenario 1. It runs without Java.
#   .venv/bin/earl-spark train conf/paper.yaml

source: tests/reference/scenario1.csv
output: lake/paper
id: id
treatment: a                     # coded -1 and 1, so `treated` can be left out
outcome: y
better: higher
covariates: [x1, x2, x3, x4, x5, x6, x7, x8, x9, x10]

propensity:
  learner: logistic
  terms: [x1, x2, "x1:x2"]
outcome_model:
  learner: linear
  terms: [x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x1^2, x2^2, x3^2, x4^2, x5^2, x6^2, x7^2, x8^2, x9^2, x10^2]
  treatment_terms: [x1, x2]      # multiplied by the treatment
splitting: none                  # the nuisances are fitted on all rows
clip: 0

rule:
  objective: paper               # raw weights and raw covariates, with λ from 2^-5 to 2^5
  loss: hinge
  cv_folds: 10
mlflow: false
