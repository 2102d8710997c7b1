// Dead recoveries in three age classes, from the margins of the m-array.
data {
  int T;
  int centred;
  vector[T - 1] x;
  real scale;
  real centre;
  matrix[T - 1, 3] survived;
  matrix[T - 1, 3] found;
  vector[T - 1] never;
}
parameters {
  real s0;
  vector[2] age;
  real<lower=0, upper=5> sd_s;
  real r0;
  real slope;
  vector<multiplier=(centred ? 1 : sd_s)>[T - 1] year;
}
model {
  vector[T - 1] young = s0 + year;
  matrix[T - 1, 3] s = inv_logit(append_col(young, append_col(young + age[1], young + age[2])));
  matrix[T - 1, 3] reported = diag_pre_multiply(inv_logit(r0 + slope * x), 1 - s);
  matrix[T, 3] ever;
  ever[T] = zeros_row_vector(3);
  for (back in 1:(T - 1)) for (a in 1:3)
    ever[T - back, a] = reported[T - back, a] + s[T - back, a] * ever[T - back + 1, min(a + 1, 3)];
  target += sum(survived .* log(s)) + sum(found .* log(reported)) + dot_product(never, log1m(ever[1:(T - 1), 1]));
  [s0, r0] ~ logistic(0, 1);
  append_row(age, slope) ~ normal(0, 1.5);
  year ~ normal(0, sd_s);
}
generated quantities {
  vector[T + 5] reported = append_row([s0, age[1], age[2], sd_s, r0 - slope * centre / scale, slope / scale]', year);
}
