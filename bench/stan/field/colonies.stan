// The multistate m-array, with all the cohorts that are still unseen stacked in one matrix.
data {
  int T;
  int S;
  array[T - 1] matrix[(T - 1) * S, S] counts;  // by the occasion of recapture; rows are release occasion and site
  vector[(T - 1) * S] never;
}
parameters {
  vector<lower=0, upper=1>[S] phi;
  array[S] simplex[S] psi;
  real p0;
  vector[S - 1] site;
  vector[T - 2] year;
}
model {
  matrix[S, S] move;
  matrix[(T - 1) * S, S] waiting;
  vector[(T - 1) * S] left = ones_vector((T - 1) * S);
  vector[S] by_site = p0 + append_row(0, site);
  for (a in 1:S) move[a] = phi[a] * psi[a]';
  for (t in 1:(T - 1)) {
    int height = t * S;
    vector[S] p = inv_logit(t > 1 ? by_site + year[t - 1] : by_site);
    matrix[height, S] arrived = t > 1 ? append_row(waiting[1:(height - S)] * move, move) : move;
    waiting[1:height] = diag_post_multiply(arrived, 1 - p);
    left[1:height] -= arrived * p;
    target += dot_product(to_vector(counts[t, 1:height]), log(to_vector(arrived)));
    target += dot_product(ones_row_vector(height) * counts[t, 1:height], log(p));
  }
  target += dot_product(never, log(left));
  p0 ~ logistic(0, 1);
  site ~ normal(0, 1.5);
  year ~ normal(0, 1.5);
}
generated quantities {
  vector[S * S + 2 * S + T - 2] reported;
  for (a in 1:S) reported[((a - 1) * S + 1):(a * S)] = psi[a];
  reported[(S * S + 1):] = append_row(append_row(phi, p0), append_row(site, year));
}
