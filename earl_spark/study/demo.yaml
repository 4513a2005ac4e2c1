# Who should start a high-intensity statin, to lower the next year's costs? The claims are made up.

cohort:
  tables:
    members:
      source: $enrolment
      columns: {id: member_id}
    enrollment:
      source: $enrolment
      columns: {id: member_id, start: enrolled_from, end: enrolled_to}
    events:
      - source: $claims
        columns: {id: member_id, date: day, domain: kind, amount: paid}
      - source: $labs
        columns: {id: member_id, date: day, code: {lab: test}, value: ldl}
  arms:
    high_intensity: {fill: [high_intensity]}
    moderate_intensity: {fill: [moderate_intensity]}
  washout_days: 365
  outcome: {sum: amount, days: 365, name: cost_12m}
  features:
    domains: [visit]
    flags:
      diabetes: {visit: [E11*]}
      heart_disease: {visit: [I25*]}
      kidney_disease: {visit: [N18*]}
    values:
      ldl: {lab: [LDL]}
  negative_controls:
    injury_visits: {visit: [S93*]}
  member_columns: [plan, region]
  index_columns: [prescriber, practice]

output: $output
better: lower
outcome_unit: dollars
covariates: ["*", plan, region, prescriber]   # "*" is the cohort's features
rule_covariates: [age, ldl, diabetes, heart_disease, kidney_disease]
cluster: practice
report_by: [sex, region]
mlflow:
  tracking_uri: $store
  experiment: earl-demo
  registered_model: statin_rule
