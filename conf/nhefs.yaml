# An observational study: quitting smoking and weight gain, in NHEFS (Hernán and Robins, Causal Inference: What If).
#   python -c "import causaldata; causaldata.nhefs_complete.load_pandas().data.to_csv('nhefs.csv', index=False)"

source: nhefs.csv
output: lake/nhefs
id: seqn
treatment: qsmk
outcome: wt82_71
better: lower
covariates: [sex, race, education, exercise, active, age, smokeintensity, smokeyrs, wt71]
categorical: [sex, race, education, exercise, active]   # numbers that are codes

# These three lines give the textbook's normalized IPW effect, 3.44 kg.
# propensity: {learner: logistic, terms: [sex, race, education, exercise, active, age, age^2, smokeintensity,
#   smokeintensity^2, smokeyrs, smokeyrs^2, wt71, wt71^2]}
# splitting: none
