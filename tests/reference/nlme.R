# Writes ar1.csv, a simulated panel with gaps, and prints nlme's estimates for it.
library(nlme)
set.seed(1)
data <- expand.grid(t = 1:8, id = 1:150)
noise <- replicate(150, arima.sim(list(ar = 0.6), 8, sd = 0.8))
data$x <- round(rnorm(1200), 4)
data$y <- round(1 + data$x + rnorm(150)[data$id] + c(noise), 4)
data <- data[runif(1200) < 0.85, ]
write.csv(data, "ar1.csv", row.names = FALSE)
fit <- lme(y ~ x, data, random = ~ 1 | id, correlation = corAR1(form = ~ t | id))
print(intervals(fit))
