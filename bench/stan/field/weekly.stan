// CJS from the margins of its m-array, with a spline on survival and a random effect of time on detection.
data {
  int T;
  int K;
  int centred;
  matrix[T - 1, K] x;
  vector[K] scale;
  vector[K] centre;
  vector[T - 1] survived;
  vector[T - 1] never;
  vector[T - 1] seen;
}
parameters {
  real phi0;
  vector[K] slope;
  real p0;
  real<lower=0, upper=5> sd_p;
  vector<multiplier=(centred ? 1 : sd_p)>[T - 1] week;
}
model {
  vector[T - 1] phi = inv_logit(phi0 + x * slope);
  vector[T - 1] p = inv_logit(p0 + week);
  vector[T - 1] q = 1 - p;
  vector[T] chi;
  chi[T] = 1;
  for (back in 1:(T - 1)) chi[T - back] = 1 + phi[T - back] * (q[T - back] * chi[T - back + 1] - 1);
  target += dot_product(survived, log(phi)) + dot_product(never, log(chi[1:(T - 1)]));
  target += dot_product(seen, log(p)) + dot_product(survived - seen, log(q));
  [phi0, p0] ~ logistic(0, 1);
  slope ~ normal(0, 1.5);
  week ~ normal(0, sd_p);
}
generated quantities {
  vector[K + T + 2] reported = append_row(
    [phi0 - dot_product(slope, centre ./ scale), p0, sd_p]', append_row(slope ./ scale, week));
}
