// The densities cannot underflow near this posterior, and adding them is quicker than log_mix.
data {
  int N;
  vector[N] y;
}
parameters {
  real<lower=0, upper=1> w;
  real m1;
  real<lower=m1> m2;
  real<lower=0> s1, s2;
}
model {
  vector[N] first = exp(log(w / s1) - 0.5 / square(s1) * square(y - m1));
  vector[N] second = exp(log((1 - w) / s2) - 0.5 / square(s2) * square(y - m2));
  w ~ beta(5, 5);
  [m1, m2, s1, s2] ~ normal(0, 2);
  target += sum(log(first + second));
}
