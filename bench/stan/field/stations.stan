// CJS from the margins of each station's m-array, vectorised over the stations.
data {
  int T;
  int S;
  int centred;
  array[T - 1] vector[S] survived;
  array[T - 1] vector[S] never;
  vector[S] seen;
  vector[S] missed;
}
parameters {
  real phi0;
  real p0;
  vector<lower=0, upper=5>[3] spread;
  vector<multiplier=(centred ? 1 : spread[1])>[S] site_phi;
  vector<multiplier=(centred ? 1 : spread[2])>[T - 1] year;
  vector<multiplier=(centred ? 1 : spread[3])>[S] site_p;
}
model {
  vector[S] p = inv_logit(p0 + site_p);
  vector[S] q = 1 - p;
  vector[S] chi = ones_vector(S);
  for (back in 1:(T - 1)) {
    int t = T - back;
    vector[S] phi = inv_logit(site_phi + (phi0 + year[t]));
    chi = 1 - phi .* (1 - q .* chi);
    target += dot_product(survived[t], log(phi)) + dot_product(never[t], log(chi));
  }
  target += dot_product(seen, log(p)) + dot_product(missed, log(q));
  [phi0, p0] ~ logistic(0, 1);
  site_phi ~ normal(0, spread[1]);
  year ~ normal(0, spread[2]);
  site_p ~ normal(0, spread[3]);
}
generated quantities {
  vector[2 * S + T + 4] reported = append_row(
    append_row([phi0, p0]', spread), append_row(year, append_row(site_phi, site_p)));
}
