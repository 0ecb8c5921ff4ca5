# Writes families.json and the data sets that it needs. Run it in this folder: Rscript families.R
suppressMessages({library(glmmTMB); library(ordinal); library(lme4); library(jsonlite)})
salamanders <- Salamanders[c("site", "spp", "mined", "cover", "count")]
gasoline <- with(nlme::Gasoline, data.frame(sample = as.character(Sample), endpoint, yield = yield / 100))
tasting <- with(wine, data.frame(judge, temp, contact, rating))
for (name in c("salamanders", "gasoline")) write.csv(get(name), paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
write.csv(tasting, "wine.csv", row.names = FALSE, quote = FALSE)
salamanders$mined <- factor(salamanders$mined, c("no", "yes"))

# Each of glmmTMB's dispersions here is the exponential of `betad`, and so is carried over by the delta method.
by_tmb <- function(...) {
  fit <- glmmTMB(...)
  value <- fit$fit$par; error <- sqrt(diag(fit$sdr$cov.fixed))
  pick <- function(own) list(coef = I(own[names(value) == "beta"]), zero = I(own[names(value) == "betazi"]))
  params <- pick(value); stderr <- pick(error)
  if ("betad" %in% names(value)) {
    params$dispersion <- exp(value[["betad"]]); stderr$dispersion <- params$dispersion * error[["betad"]]
  }
  variances <- exp(2 * value[names(value) == "theta"])
  params$variances <- I(variances); stderr$variances <- I(2 * variances * error[names(value) == "theta"])
  link <- predict(fit, se.fit = TRUE)
  list(loglik = -fit$fit$objective, params = Filter(length, params), stderr = Filter(length, stderr),
       link = head(link$fit, 12), link_error = head(link$se.fit, 12))
}
by_ordinal <- function(fit) {
  error <- sqrt(diag(vcov(fit)))
  params <- list(cuts = unname(fit$alpha), coef = unname(fit$beta))
  stderr <- list(cuts = unname(error[names(fit$alpha)]), coef = unname(error[names(fit$beta)]))
  if (inherits(fit, "clmm")) {  # its last coordinate is the logarithm of the judges' standard deviation
    params$variances <- I(c(VarCorr(fit)$judge)); stderr$variances <- I(2 * params$variances * tail(error, 1))
  }
  list(loglik = c(logLik(fit)), params = params, stderr = stderr)
}
write_json(list(
  computed_with = paste0(R.version.string, ", glmmTMB ", packageVersion("glmmTMB"), ", ordinal ", packageVersion("ordinal")),
  negative_binomial = by_tmb(count ~ mined + cover + (1 | site), salamanders, nbinom2),
  crossed = by_tmb(count ~ mined + (1 | site) + (1 | spp), salamanders, nbinom2),
  inflated_poisson = by_tmb(count ~ mined + (1 | site), salamanders, poisson, ziformula = ~ mined),
  no_effects = by_tmb(count ~ mined + cover, salamanders, nbinom2, ziformula = ~ mined),
  gamma = by_tmb(Reaction ~ Days + (1 | Subject), sleepstudy, Gamma("log")),
  hurdle_gamma = by_tmb(count ~ mined + (1 | spp), salamanders, ziGamma("log"), ziformula = ~ mined),
  beta = by_tmb(yield ~ I(endpoint / 100) + (1 | sample), gasoline, beta_family()),
  ordinal = by_ordinal(clmm(rating ~ temp + contact + (1 | judge), data = tasting, nAGQ = 25)),
  plain_ordinal = by_ordinal(clm(rating ~ temp + contact, data = tasting))
), "families.json", digits = 9, auto_unbox = TRUE, pretty = TRUE)
