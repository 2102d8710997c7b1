# Rscript run.R MODEL.stan MODEL.rds JOBS.json OUT.json
# Compiles the model unless MODEL.rds holds it, then runs each job: 4 chains of 1000 + 1000 iterations.
suppressMessages({library(rstan); library(jsonlite)})
paths <- commandArgs(TRUE)
if (!file.exists(paths[2])) {
  boost <- if (dir.exists("/usr/include/boost")) "/usr/include"
  seconds <- system.time(model <- stan_model(paths[1], boost_lib = boost))[["elapsed"]]
  saveRDS(list(model = model, seconds = seconds), paths[2])
}
compiled <- readRDS(paths[2])
results <- lapply(fromJSON(paths[3], simplifyDataFrame = FALSE), function(job) {
  fit <- suppressWarnings(sampling(compiled$model, job$data, pars = job$keep, seed = job$seed, cores = job$cores,
                                   refresh = 0, control = list(metric = job$metric)))
  draws <- as.array(fit)
  names <- dimnames(draws)[[3]]
  list(seconds = sum(get_elapsed_time(fit)),
       draws = sapply(names, function(name) t(draws[, , name]), simplify = FALSE))
})
write_json(list(compile = compiled$seconds, results = results), paths[4], auto_unbox = TRUE, digits = 8)
