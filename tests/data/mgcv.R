# Simulates mgcv.csv and adds mgcv's REML fit to it. Run it from this folder: Rscript mgcv.R
library(mgcv)
set.seed(1)
side <- 7
cell <- rep(0:(side^2 - 1), each = 12)
d <- data.frame(area = cell, x = round(runif(length(cell), -2, 2), 3), z = round(rnorm(length(cell)), 3))
slope <- 0.3 + 0.25 * sin(cell %/% side / 1.5) * cos(cell %% side / 2)
d$y <- rpois(nrow(d), exp(1.5 + 0.5 * sin(2 * d$x) + 0.1 * d$x + slope * d$z))
d$cell <- factor(d$area)
laplacian <- -(as.matrix(dist(expand.grid(1:side, 1:side))) == 1)
diag(laplacian) <- -rowSums(laplacian)
dimnames(laplacian) <- list(levels(d$cell), levels(d$cell))
fit <- gam(y ~ s(x, bs = "cr", k = 20) + s(cell, by = z, bs = "mrf", xt = list(penalty = laplacian)),
           poisson, d, method = "REML")
terms <- predict(fit, transform(d, z = 1), type = "terms", se.fit = TRUE, unconditional = TRUE)
d[c("curve", "slope", "curve_se", "slope_se")] <- round(cbind(terms$fit, terms$se.fit), 4)
write.csv(d[names(d) != "cell"], "mgcv.csv", row.names = FALSE, quote = FALSE)
