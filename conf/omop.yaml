# From OMOP tables to a rule: celecoxib or diclofenac, to put off gastrointestinal bleeding.
# It is the example study of OHDSI's Eunomia (GiBleed, synthetic patients), but reads any OMOP 5.3 or 5.4:
#   earl-spark cohort conf/omop.yaml --set cohort.tables.omop=FOLDER    # the cohort alone, with its attrition
#   earl-spark train conf/omop.yaml --set cohort.tables.omop=FOLDER

cohort:
  tables: {omop: eunomia}            # a folder with person.csv.gz, drug_era/ and so on, or table:SCHEMA
  arms:                              # the first is the treated one. A concept includes its descendants
    celecoxib: {drug: [1118084]}
    diclofenac: {drug: [1124300]}
  washout_days: 183
  common_period: true
  outcome: {condition: [192671], name: gastrointestinal bleeding}
  features: {lookback_days: 365, domains: [condition, drug, procedure]}

output: earl-runs
horizon: 90                          # the outcome is the days without a bleed, of the first 90
better: higher
rule_covariates: [age, sex, codes]   # every feature is adjusted for, and these may decide
mlflow: false
