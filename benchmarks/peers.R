# Time one installed R package, at its defaults, on the job that speed.py describes in a JSON file.
# Usage: Rscript peers.R JOB.json RESULT.json

arguments <- commandArgs(trailingOnly = TRUE)
job <- jsonlite::fromJSON(arguments[1], simplifyDataFrame = FALSE)
suppressMessages(library(job$package, character.only = TRUE))
set.seed(1)

visits <- read.csv(job$data)
visits$id <- match(visits$id, unique(visits$id))
responses <- paste0("marker", seq_along(job$markers))
for (k in seq_along(job$markers)) {
  visits[[responses[k]]] <- as.numeric(eval(str2lang(job$markers[[k]]$response), visits))
}
subjects <- visits[!duplicated(visits$id), ]
each_marker <- function(build) Map(function(y, m) as.formula(build(y, m)), responses, job$markers)
fixed <- each_marker(function(y, m) paste(y, "~", m$fixed))
random <- each_marker(function(y, m) paste("~", m$random, "| id"))
survival <- as.formula(paste("Surv(event_time, event) ~", job$survival))
triangle <- function(D) t(D)[upper.tri(D, diag = TRUE)]

# JM starts from separate fits, which are timed with it, as the other packages' own starts are.
fit_jm <- function() {
  mixed <- do.call(lme, list(fixed[[1]], visits, random[[1]]))
  cox <- coxph(survival, subjects, x = TRUE)
  # The slope of a trajectory that is a straight line in time, for everyone alike.
  slope <- list(fixed = ~1, indFixed = 2, random = ~1, indRandom = 2)
  if (job$slope) stopifnot(identical(names(fixef(mixed)), c("(Intercept)", "time")))
  jointModel(mixed, cox, timeVar = "time", method = job$fitter,
             parameterization = if (job$slope) "both" else "value",
             derivForm = if (job$slope) slope, control = list(knots = job$knots))
}

kind <- if (job$package == "JM") "jointModel" else job$fitter
fit <- switch(kind,
  jointModel = fit_jm,
  mjoint = function() mjoint(fixed, random, survival, visits, timeVar = "time"),
  joint = function() {
    mixed <- each_marker(function(y, m) paste0(y, " ~ ", m$fixed, " + (", m$random, " | id)"))
    joint(unname(mixed), survival, visits, as.list(job$families))
  },
  jmcs = function() {
    jmcs(ydata = visits, cdata = subjects, long.formula = fixed[[1]], random = random[[1]],
         surv.formula = survival)
  },
  JMMLSM = function() {
    JMMLSM(cdata = subjects, ydata = visits, long.formula = fixed[[1]], random = random[[1]],
           surv.formula = survival, variance.formula = as.formula(paste("~", job$variance)))
  }
)
seconds <- system.time(m <- fit())[["elapsed"]]

# In the order of skjoint's summary.
estimate <- switch(kind,
  jointModel = {
    p <- m$coefficients
    covariates <- p$gammas[names(p$gammas) != "(Intercept)"]  # that is the Weibull's scale
    c(p$betas, 2 * log(p$sigma), covariates, p$alpha, p$Dalpha, triangle(p$D))
  },
  mjoint = with(m$coefficients, c(beta, log(sigma2), gamma, triangle(D))),
  joint = with(m$coeffs, c(beta, log(unlist(sigma[job$families == "gaussian"])), zeta, gamma, triangle(D))),
  jmcs = c(m$beta, log(m$sigma), m$gamma1, m$gamma2, m$nu1, m$nu2, triangle(m$Sig)),
  JMMLSM = c(m$beta, m$tau, m$gamma1, m$gamma2, m$alpha1, m$vee1, m$alpha2, m$vee2, triangle(m$Sig))
)
version <- format(packageVersion(job$package))
result <- list(seconds = seconds, estimate = unname(estimate), version = version)
jsonlite::write_json(result, arguments[2], auto_unbox = TRUE, digits = NA)
