# Writes r_values.json. It needs the R packages qrcm and jsonlite.
suppressMessages({library(qrcm); library(splines); library(jsonlite)})
data <- read.csv("sim1.csv")
fit <- iqrL(y ~ x, fu = ~ I(qexp(u)) + u, fz = ~ z, id = id, data = data, tol = 1e-8)
new <- data.frame(x = c(0.1, 0.5, 0.9), z = c(0, 1, 3), y_alpha = c(1.5, 2, 3), alpha = c(-0.3, 0.2, 2))
q <- c(0.1, 0.5, 0.8)
level <- function(l) {
  quantiles <- predict(fit, level = l, type = "QF", p = q, newdata = new, se = TRUE)
  distribution <- predict(fit, level = l, type = "CDF", newdata = new)
  list(fit = unname(as.matrix(quantiles$fit)), se = unname(as.matrix(quantiles$se.fit)),
       cdf = distribution$CDF, pdf = distribution$PDF)
}
wide <- iqr(y ~ x + z, formula.p = ~ slp(p, 7), data = data[1:100, ])
crossing <- diagnose.qc(wide)

p <- c(0.001, 0.13, 0.5, 0.62, 0.97)
bases <- c(
  "qnorm(p, mean = 1, sd = 2)", "qnorm(p, lower.tail = FALSE)", "qlogis(p, 1, scale = 3)",
  "qexp(p, rate = 2)", "qt(p, df = 3)", "qbeta(p, shape1 = 2, shape2 = 0.5)",
  "qgamma(p, shape = 2, rate = 3)", "qgamma(p, 0.5, scale = 3)", "qweibull(p, 1.5, 2)",
  "qchisq(p, 4)", "qlnorm(p, sdlog = 0.5)", "log(p, base = 10)", "cos(2*pi*p)", "asin(p)",
  "slp(p, 4)", "slp(p, k = 2, intercept = TRUE)", "plf(p, knots = 1:4/5)",
  "plf(p, knots = seq(0.1, 0.7, by = 0.3))", "plf(p, NULL)", "poly(p, 3, raw = TRUE)",
  "I((p > 0.5)*(p - 0.5)^3)", "pmax(p - 0.3, 0)", "ifelse(p < 0.2 | p > 0.6, p, -p)",
  "bs(p, knots = c(0.3, 0.6), Boundary.knots = c(0, 1))",
  "ns(p, knots = c(0.3, 0.6), Boundary.knots = c(0, 1))"
)
x <- data$x[1:12]
covariates <- c("poly(x, 3)", "ns(x, df = 3)", "bs(x, df = 5)")
values <- function(texts) sapply(texts, function(text) {
  value <- eval(parse(text = text))
  matrix(value, NROW(value))
}, simplify = FALSE)

write_json(list(
  new = as.list(new), q = q, level1 = level(1), level2 = level(2),
  crossing = list(theta = c(t(coef(wide))), rows = crossing$qc.global, index = crossing$crossIndex),
  p = p, bases = values(bases), covariates = values(covariates)
), "r_values.json", digits = 14, auto_unbox = TRUE)
