// The data fix each difficulty well, so those alone are centred.
data {
  int N, I, P;
  array[N] int item, person, y;
}
parameters {
  real<lower=0> sd_ability, sd_slope, sd_difficulty;
  real mean_difficulty;
  vector[P] z_ability;
  vector[I] z_slope, difficulty;
}
transformed parameters {
  vector[P] ability = sd_ability * z_ability;
  vector[I] slope = exp(sd_slope * z_slope);
}
model {
  [sd_ability, sd_slope, sd_difficulty] ~ cauchy(0, 2);
  mean_difficulty ~ normal(0, 5);
  z_ability ~ std_normal();
  z_slope ~ std_normal();
  difficulty ~ normal(mean_difficulty, sd_difficulty);
  y ~ bernoulli_logit(slope[item] .* (ability[person] - difficulty[item]));
}
