# The doubly robust estimator of mets, with a logistic model of the outcome at the horizon.
suppressPackageStartupMessages(library(mets))

register_estimator("binreg", function(sample) {
  fit <- binregATE(
    Event(time, event) ~ arm + age + frail,
    data = sample$data, time = sample$horizon, cause = 1,
    treat.model = arm ~ age + frail, cens.model = ~ strata(arm, frail)
  )
  list(values = unname(fit$riskDR), covariance = unname(fit$var.riskDR))
})
