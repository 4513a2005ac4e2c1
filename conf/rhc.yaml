# Text labels, missing values and subpopulations: right heart catheterization in the SUPPORT study
# (Connors et al. 1996). Vanderbilt's Department of Biostatistics publishes the data as rhc.csv.

source: rhc.csv
output: lake/rhc
id: ptid
treatment: swang1
treated: RHC
outcome: dth30
outcome_label: "Yes"             # death within 30 days counts as 1
better: lower
by: [cat1]                       # the main diagnosis; the rarest get the whole population's rule

# Dates, `death` and `t3d30` come after the treatment, so they are not covariates.
covariates: [age, sex, race, edu, income, ninsclas, cat2, ca, dnr1, surv2md1, das2d3pc, aps1, scoma1, adld3p,
  meanbp1, wblc1, hrt1, resp1, temp1, pafi1, alb1, hema1, bili1, crea1, sod1, pot1, paco21, ph1, wtkilo1, urin1,
  cardiohx, chfhx, dementhx, psychhx, chrpulhx, renalhx, liverhx, gibledhx, malighx, immunhx, transhx, amihx,
  resp, card, neuro, gastr, renal, meta, hema, seps, trauma, ortho]
rule_covariates: [age, surv2md1, aps1, scoma1, meanbp1, pafi1, crea1, dnr1]
