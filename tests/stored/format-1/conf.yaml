source: cohort.parquet
output: runs
engine: local
mlflow: false
id: id
treatment: a
outcome: y
better: higher
covariates: [x1, x2, site]
by: [site]
propensity: logistic
outcome_model: linear
folds: 2
never_treat: x4 > 1.5
must_treat: x4 < -1.5 AND site = 'east'
keep_usual_below: 0.1
rule: {lambdas: [0.01], shifts: [0.5], cv_folds: 3, min_group_rows: 100}
