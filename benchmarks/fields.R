# TMB's side of fields.py, in the folder that holds the job's files. Prints seconds, the log-likelihood, and MB.
suppressMessages({library(TMB); library(Matrix)})
job <- commandArgs(TRUE)[1]
dyn.load(dynlib("fields"))
rows <- read.csv("rows.csv")
data <- list(job = job, y = rows$y, x = rows$x, animal = rows$animal, with_rows = 1L)
if (job != "volatility") {
  data$matrix <- as(as(readMM("matrix.mtx"), "generalMatrix"), "TsparseMatrix")
  data$log_determinant <- if (job == "pedigree") as.numeric(determinant(forceSymmetric(data$matrix))$modulus)
}
data <- Filter(Negate(is.null), data)
start <- list(theta = scan("start.txt", quiet = TRUE), u = numeric(max(nrow(data$matrix), nrow(rows))))

fitted <- function() {
  # One Newton step finds the mode of a normal model.
  steps <- if (job == "pedigree") list(maxit = 1, smartsearch = FALSE) else list(maxit = 1000)
  object <- MakeADFun(data, start, random = "u", DLL = "fields", silent = TRUE, inner.control = steps)
  if (job == "lattice") object <- normalize(object, flag = "with_rows")
  found <- nlminb(object$par, object$fn, object$gr)
  errors <- sqrt(diag(solve(optimHess(found$par, object$fn, object$gr))))
  stopifnot(all(is.finite(errors)))
  -found$objective
}
took <- min(replicate(2, system.time(value <<- fitted())[3]))
peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
cat(took, sprintf("%.6f", value), as.numeric(gsub("\\D", "", peak)) %/% 1024)
