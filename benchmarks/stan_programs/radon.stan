// A county's height includes its mean uranium's effect; X holds the rest of that, and the storey.
data {
  int N, J, is_centred;
  array[N] int county;
  vector[J] uranium;
  matrix[N, 2] X;
  vector[N] y;
}
parameters {
  real mu, b_uranium, b_floor;
  real<lower=0> tau, sigma;
  vector[J] z;
}
model {
  vector[J] expected = mu + b_uranium * uranium;
  vector[J] height;
  if (is_centred) {
    z ~ normal(expected, tau);
    height = z;
  } else {
    z ~ std_normal();
    height = expected + tau * z;
  }
  [mu, b_uranium, b_floor] ~ normal(0, 10);
  [tau, sigma] ~ std_normal();
  y ~ normal_id_glm(X, height[county], [b_uranium, b_floor]', sigma);
}
generated quantities {
  vector[J] level = is_centred ? z - b_uranium * uranium : mu + tau * z;
}
