# Writes r_terms.csv: the columns of some terms in base R, on the first rows of sim1.csv.
library(splines)
data <- read.csv("sim1.csv")[1:40, ]
data$w <- 1 + (0:39)^2 %% 7 %% 3
data$k <- 3 * data$w + data$id
data$g <- factor(c("a", "b", "c")[data$w])
terms <- c(
  "I(5 * k %/% 5)", "I(2 * k %% 4)", "I(-k %% 4 / 2)", "I(k %/% 2 %% 3)", "I(k^2 %% 7)",
  "I(x * k %in% c(4, 7))", "I(2 - w %in% 1:2)", "g + x %in% g", "g + (x + z) %in% g",
  "scale(x, center = 0.5)", "scale(x, center = 0.5, scale = 2)", "scale(x, scale = FALSE)",
  "scale(x, center = FALSE, scale = TRUE)", "scale(x, center = 1, scale = FALSE)",
  "relevel(g, ref = 2)", "relevel(factor(w), ref = '3')", "relevel(factor(w + 1), ref = 2)",
  "cut(x, 3)", "cut(k, c(0, 7, 10, Inf))", "cut(k, c(4, 7, 13), right = FALSE, include.lowest = TRUE)",
  "cut(x, quantile(x), include.lowest = TRUE)", "cut(x, c(0, 0.5, 1), labels = c('lo', 'hi'))",
  "cut(x, 4, labels = FALSE)", "factor(w, labels = c('z', 'y', 'x'))",
  "factor(g, levels = c('c', 'a', 'b'), labels = c('C', 'A', 'A'))",
  "as.integer(10 * x - 5)", "as.integer(g)", "as.integer(factor(k))", "as.integer(x > 0.5)",
  "as.numeric(g)", "as.character(w)", "scale(k, 2000, scale = 500)",
  "ns(x, df = 3, Boundary.knots = c(0.2, 0.8))", "ns(x, knots = 0.5, Boundary.knots = c(0, 1))",
  "bs(x, df = 4, Boundary.knots = c(0, 1))", "0 + bs(x, knots = 0.5, intercept = TRUE)",
  "I(x - mean(x, na.rm = TRUE))", "xor(x > 0.5, w > 1)"
)
rows <- lapply(terms, function(term) {
  columns <- model.matrix(as.formula(paste("~", term)), data)
  values <- apply(signif(columns, 12), 2, paste, collapse = " ")
  data.frame(term = term, column = colnames(columns), values = values)
})
found <- do.call(rbind, rows)
write.csv(found[found$column != "(Intercept)", ], "r_terms.csv", row.names = FALSE)
