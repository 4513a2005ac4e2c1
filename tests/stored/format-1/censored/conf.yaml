source: cohort.parquet
output: runs
engine: local
mlflow: false
treatment: a
time: days
event: died
horizon: 20
better: higher
covariates: [x1, x2]
propensity: logistic
outcome_model: linear
folds: 2
rule: {lambdas: [0.1], shifts: [8], cv_folds: 2}
