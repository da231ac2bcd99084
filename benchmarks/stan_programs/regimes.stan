// The forward algorithm for two states, written out, which is quicker than hmm_marginal.
data {
  int N;
  vector[N] y;
}
parameters {
  real<lower=0, upper=1> stay1, stay2;
  real<lower=0> m1;
  real<lower=m1> m2;
}
model {
  vector[N] in_first = exp(-0.5 * square(y - m1));
  vector[N] in_second = exp(-0.5 * square(y - m2));
  vector[N] density;
  real chance = 0.5;
  real leave2 = 1 - stay2;
  real persistence = stay1 - leave2;
  for (t in 1:N) {
    real first = chance * in_first[t];
    density[t] = fma(1 - chance, in_second[t], first);
    chance = fma(persistence, first / density[t], leave2);
  }
  m1 ~ normal(3, 1);
  m2 ~ normal(10, 1);
  target += sum(log(density));
}
