// CJS with the animal's effect on detection integrated out. Survival while known to be alive leaves the integral, and
// histories with equal counts of the rest are pooled.
data {
  int T;
  int C;
  int Q;
  int centred;
  row_vector[Q] node;
  vector[Q] weight;
  vector[T - 1] survived;
  matrix[C, 2] seen_and_missed;
  array[C] int last;
  vector[C] animals;
}
parameters {
  real phi0;
  real p0;
  real<lower=0, upper=5> sd_phi;
  real<lower=0, upper=5> sd_p;
  vector<multiplier=(centred ? 1 : sd_phi)>[T - 1] year;
}
model {
  vector[T - 1] phi = inv_logit(phi0 + year);
  row_vector[Q] p = inv_logit(p0 + sd_p * node);
  row_vector[Q] q = 1 - p;
  matrix[T, Q] chi;
  chi[T] = ones_row_vector(Q);
  for (back in 1:(T - 1)) chi[T - back] = (1 - phi[T - back]) + phi[T - back] * (q .* chi[T - back + 1]);
  target += dot_product(survived, log(phi));
  target += dot_product(animals, log((exp(seen_and_missed * append_row(log(p), log(q))) .* chi[last]) * weight));
  [phi0, p0] ~ logistic(0, 1);
  year ~ normal(0, sd_phi);
}
generated quantities {
  vector[T + 3] reported = append_row([phi0, sd_phi, p0, sd_p]', year);
}
