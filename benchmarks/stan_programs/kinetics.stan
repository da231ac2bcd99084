// Robertson's stiff kinetics, with two of its three species measured.
functions {
  vector rates(real t, vector z, real k1, real k2, real k3) {
    real back = k3 * z[2] * z[3];
    real onward = k2 * square(z[2]);
    return [back - k1 * z[1], k1 * z[1] - back - onward, onward]';
  }
}
data {
  int N;
  array[N] real time;
  vector[N] first;
  vector[N] second;
}
parameters {
  vector[3] z;
  real<lower=0> sigma;
}
transformed parameters {
  real k1 = 0.04 * exp(z[1]);
  real k2 = 3e7 * exp(z[2]);
  real k3 = 1e4 * exp(z[3]);
}
model {
  array[N] vector[3] x = ode_bdf_tol(rates, [1, 0, 0]', 0, time, 1e-6, 1e-14, 10000, k1, k2, k3);
  z ~ std_normal();
  sigma ~ lognormal(-2, 1);
  first ~ lognormal(log(x[:, 1]), sigma);
  second ~ lognormal(log(x[:, 2]), sigma);
}
