data {
  int N;
  row_vector[N] y;
}
parameters {
  real<lower=0, upper=1> stay1, stay2;
  real<lower=0> m1;
  real<lower=m1> m2;
}
model {
  m1 ~ normal(3, 1);
  m2 ~ normal(10, 1);
  target += hmm_marginal(-0.5 * append_row(square(y - m1), square(y - m2)),
                         [[stay1, 1 - stay1], [1 - stay2, stay2]], [0.5, 0.5]');
}
