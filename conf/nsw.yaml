# The paper's second case study: does job training raise earnings, and for whom?
# National Supported Work (LaLonde 1986; Dehejia and Wahba 1999). Write the file with the causaldata package:
#   python -c "import causaldata; causaldata.nsw_mixtape.load_pandas().data.to_csv('nsw.csv', index=False)"
#   earl-spark compare conf/nsw.yaml

source: nsw.csv
output: lake/nsw
treatment: treat
outcome: re78
better: higher
covariates: [age, educ, black, hisp, marr, nodegree, re74, re75]
# Where the chance of treatment is known by design, give it: {constant: 0.5}, or {column: name}.
propensity: {learner: logistic, penalty: 0.01}
rule:
  permutations: 2000             # a p-value for each coefficient

# Without this list, `compare` takes every loss, OWL, Q-learning and value search. An entry changes `rule`.
# compare: [{loss: hinge}, {method: owl}, {method: q_learning}]
