# Contraindications, and patients about whom the data say too little. After `make demo`:
#   .venv/bin/earl-spark train conf/eligibility.yaml

source: earl-demo/cohort-20000
output: earl-demo/runs
id: member_id
treatment: drug
treated: high_intensity
outcome: cost_12m
better: lower
covariates: [age, sex, plan, region, ldl, diabetes, heart_disease, kidney_disease, prior_cost, prescriber]
rule_covariates: [age, sex, plan, region, ldl, diabetes, heart_disease, kidney_disease, prior_cost]

# An unknown never_treat blocks the treatment. COALESCE says what a missing value should count as.
never_treat: "kidney_disease AND age > 75 OR COALESCE(ldl, 135) < 70"
must_treat: "heart_disease AND ldl >= 190"
keep_usual_below: 0.15           # where under 15% of similar patients got one treatment, the other stays
