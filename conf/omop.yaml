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
  both_arms: exclude                 # or first, which keeps those who later switch
  common_period: true
  outcome: {condition: [192671]}
  follow_up: {kind: on_treatment, gap_days: 30, grace_days: 30}
  features: {lookback_days: 365, domains: [condition, drug, procedure]}

output: earl-runs
horizon: 30                          # the outcome is the days without a bleed, of the first 30
better: higher
rule_covariates: [age, sex, codes]   # every feature is adjusted for, and these may decide
mlflow: false
