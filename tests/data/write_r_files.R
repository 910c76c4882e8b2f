# Writes the R files beside it, from made-up rows: Rscript write_r_files.R
library(haven)
d <- data.frame(age = c(53.5, NA, 61, 47), visits = c(1L, NA, 3L, 4L), seen = c(TRUE, NA, FALSE, TRUE), site = c("Zürich", NA, "NA", "Bern"),
 arm = factor(c("drug", "placebo", NA, "drug"), c("placebo", "drug")), grade = factor(c("low", "high", "mid", NA), c("low", "mid", "high"), ordered = TRUE),
 day = as.Date(c("2020-01-02", NA, "2020-03-04", "2021-01-01")), at = as.POSIXct("2020-01-02 10:00", tz = "UTC")+0:3)
d$sex <- labelled(c("M", "F", "F", "M"), c(Male = "M", Female = "F"))
d$resp <- labelled(c(1, 2, NA, 2), c(No = 1, Yes = 2))
d$quit <- labelled_spss(c(0, 1, 9, 1), c(Smoker = 0, Quit = 1, Refused = 9), na_values = 9)
saveRDS(d, "trial.rds")
trial <- tibble::as_tibble(d)
visits <- data.frame(x = 1:3, row.names = c("a", "b", "c"))
f <- function(x) x
m <- lm(x~1, visits)
save(trial, visits, f, m, file = "workspace.RData", compress = "xz")

# A list, as REDCap's clients return, with labels and missing codes as other packages keep them.
e <- data.frame(seen = as.Date(c("2020-01-02", NA, NA)), at = as.POSIXct(c(0, Inf, -Inf), tz = "UTC"))
e$seen[2] <- suppressWarnings(min(e$seen[2], na.rm = TRUE))
e$region <- labelled_spss(c("1", "2", "9"), c(north = "1", south = "2", lost = "9"), na_values = "9")
e$score <- labelled_spss(c(5, 98, 7), na_range = c(90, 99))
e$plain <- structure(c(1, 3, 2), labels = c(low = 1, mid = 2, high = 3))
e$foreign <- structure(c(2, 1, 2), value.labels = c(Yes = 2, No = 1))
saveRDS(list(status = 200, result = list(data = e, log = data.frame(x = 1)), model = m), "nested.rds")
