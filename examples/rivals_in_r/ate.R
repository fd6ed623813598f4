# The doubly robust estimator of riskRegression, with Cox models of both causes and of censoring.
suppressPackageStartupMessages({
  library(survival)
  library(prodlim)
  library(riskRegression)
})

register_estimator("ate", function(sample) {
  data <- sample$data
  fit <- ate(
    event = CSC(Hist(time, event) ~ arm + age + frail, data = data),
    treatment = glm(arm ~ age + frail, family = binomial, data = data),
    censor = coxph(Surv(time, event == 0) ~ arm + frail, data = data, x = TRUE, y = TRUE),
    data = data, times = sample$horizon, cause = 1, estimator = "AIPTW", iid = TRUE, verbose = FALSE
  )
  influence <- sapply(fit$iid$AIPTW, as.vector) # a column for each arm
  list(
    values = setNames(fit$meanRisk$estimate, fit$meanRisk$treatment),
    covariance = crossprod(influence)
  )
})
