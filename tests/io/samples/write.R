# Writes the tables in this folder, which no Python library can. It needs the packages haven and bit64.
# formats.sas7bcat comes from ReadStat's C writer. It has one format, SEXF, with 1 = Male and 2 = Female.
library(haven)

visits <- data.frame(
  id = 1:4,
  site = factor(c(10, 20, 10, NA)),
  stage = factor(c(1, 2, NA, 1), ordered = TRUE),
  plan = c("Santé", "PPO", NA, "PPO"),
  smoker = c(TRUE, NA, FALSE, TRUE),
  ldl = c(101.5, NA, NaN, 0),
  seen = as.Date(c("2020-01-31", NA, "1950-01-01", "9999-12-31")),
  admitted = as.POSIXct(c("2020-01-31 23:30:00", NA, "2020-07-01 00:00:00", NA), tz = "America/New_York"),
  stay = as.difftime(c(12, NA, 36, 48), units = "hours")
)
visits$member <- bit64::as.integer64(c("9007199254740993", NA, "1", "2"))
visits$sex <- labelled_spss(c(1, 2, 9, 99), c(Male = 1, Female = 2, Unknown = 9), na_values = 9, na_range = c(90, 100))
visits$died <- labelled(c(0, 1, tagged_na("a"), 1), c(Alive = 0, Dead = 1, Refused = tagged_na("a")))
visits$notes <- list(1, 2:3, "a", NULL)
saveRDS(visits, "visits.rds")

codebook <- data.frame(id = 1:2, meaning = c("a", "b"))
helper <- function(x) x
save(codebook, helper, visits, file = "workspace.rda", compress = "xz")

for_sas <- visits[c("id", "plan", "ldl", "seen")]
for_sas$ldl[2] <- tagged_na("A")
write_sas(for_sas, "visits.sas7bdat")
