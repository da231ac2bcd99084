// The centred predictors are Q R. Without `has_priors` the coefficients' priors are flat.
data {
  int N, K, has_priors;
  vector[N] y;
  matrix[N, K] Q;
  matrix[K, K] R_inverse;
  row_vector[K] centres;
  real y_mean, sigma_df, sigma_scale;
}
parameters {
  real<offset=y_mean> height;
  vector[K] rotated;
  real<lower=0> sigma;
}
transformed parameters {
  vector[K] b = R_inverse * rotated;
  real intercept = height - centres * b;
}
model {
  if (has_priors) {
    target += std_normal_lupdf(b) + student_t_lupdf(intercept | 3, 8, 10);
  }
  sigma ~ student_t(sigma_df, 0, sigma_scale);
  y ~ normal_id_glm(Q, height, rotated, sigma);
}
