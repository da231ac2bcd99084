// With twenty rows to a group and a spread near one, the centred form mixes well.
data {
  int N, J, K;
  array[N] int group, y;
  matrix[N, K] X;
}
parameters {
  real mu;
  real<lower=0> tau;
  vector[K] b;
  vector[J] level;
}
model {
  mu ~ normal(0, 2);
  tau ~ normal(0, 2);
  b ~ normal(0, 2);
  level ~ normal(mu, tau);
  y ~ bernoulli_logit_glm(X, level[group], b);
}
