# Writes few_clusters.csv and few_clusters.json: made-up hospitals, and clubSandwich's small-sample limits and tests.
library(clubSandwich)
set.seed(3)
hospitals <- data.frame(hospital = 1:24, size = round(2000 * rlnorm(24, 0, 0.2)))
hospitals$ward <- c(rep("rare", 3), rep("some", 8), rep("usual", 13))
d <- merge(hospitals, expand.grid(parity = c("a", "b", "c", "d"), year = 0:2))
d$births <- d$size
d$deaths <- rpois(nrow(d), d$births * 0.01 * exp(0.1 * d$year))
d$size <- NULL
write.csv(d, "few_clusters.csv", row.names = FALSE, quote = FALSE)

d$ward <- relevel(factor(d$ward), "usual")
fit <- glm(deaths ~ ward + parity + year + offset(log(births)), poisson, d, control = list(epsilon = 1e-12))
cr2 <- vcovCR(fit, d$hospital, "CR2")
cr0 <- vcovCR(fit, d$hospital, "CR0")
limits <- coef_test(fit, cr2)
tests <- lapply(c(ward = "^ward", parity = "^parity"), function(p) Wald_test(fit, constrain_zero(p, reg_ex = TRUE), cr2))
jsonlite::write_json(
  list(
    names = names(coef(fit)), estimate = unname(coef(fit)), std_error = sqrt(diag(cr0) * 24 / 23),
    half_width = limits$SE * qt(0.975, limits$df_Satt), p_value = lapply(tests, function(t) t$p_val)
  ),
  "few_clusters.json", digits = 12, auto_unbox = TRUE, pretty = TRUE
)
