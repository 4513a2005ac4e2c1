# A randomized trial: does job training raise earnings, and for whom?
# National Supported Work (LaLonde 1986; Dehejia and Wahba 1999). Write the file with the causaldata package:
#   python -c "import causaldata; causaldata.nsw_mixtape.load_pandas().data.to_csv('nsw.csv', index=False)"

source: nsw.csv
output: lake/nsw
treatment: treat
outcome: re78
better: higher
covariates: [age, educ, black, hisp, marr, nodegree, re74, re75]
# Where the chance of treatment is known by design, give it: {constant: 0.5}, or {column: name}.
propensity: {learner: auto}
