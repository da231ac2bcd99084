// Lotka-Volterra equations, with the first row at time 0. Tolerances are smcrun's for `sample`.
functions {
  vector rates(real t, vector z, real a, real b, real c, real d) {
    return [(a - b * z[2]) * z[1], (d * z[1] - c) * z[2]]';
  }
}
data {
  int N;
  array[N] real later;
  vector[N + 1] hare_pelts;
  vector[N + 1] lynx_pelts;
}
parameters {
  real<lower=0> a;
  real<lower=0> b;
  real<lower=0> c;
  real<lower=0> d;
  real<lower=0> hare0;
  real<lower=0> lynx0;
  real<lower=0> s_hare;
  real<lower=0> s_lynx;
}
model {
  array[N + 1] vector[2] z;
  z[1] = [hare0, lynx0]';
  z[2:] = ode_rk45_tol(rates, z[1], 0, later, 1e-6, 1e-6, 5000, a, b, c, d);
  [a, c] ~ normal(1, 0.5);
  [b, d] ~ normal(0.05, 0.05);
  [hare0, lynx0] ~ lognormal(log(10), 1);
  [s_hare, s_lynx] ~ lognormal(-1, 1);
  hare_pelts ~ lognormal(log(z[:, 1]), s_hare);
  lynx_pelts ~ lognormal(log(z[:, 2]), s_lynx);
}
