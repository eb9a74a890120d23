# Time glmGamPoi's fit and test: Rscript glmgampoi.R COUNTS.mtx CELLS.csv
suppressMessages(library(glmGamPoi))
paths <- commandArgs(trailingOnly = TRUE)
counts <- as.matrix(Matrix::readMM(paths[1]))
cells <- read.csv(paths[2], stringsAsFactors = TRUE)
seconds <- system.time({
  fit <- glm_gp(counts, ~ scaled_total + condition, col_data = cells, size_factors = cells$size, on_disk = FALSE)
  test_de(fit, contrast = c(0, 0, 1))
})[["elapsed"]]
cat(sprintf('{"fit": %f}\n', seconds))
