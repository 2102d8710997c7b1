// CJS with a covariate, and the animal's effect on survival integrated out. Detection is pooled, and the animals are
// in groups of equal intervals survived and left, so that chi has a closed form for a whole group.
data {
  int N;
  int G;
  int Q;
  row_vector[Q] node;
  vector[Q] weight;
  vector[N] x;
  real scale;
  real centre;
  array[G + 1] int ends;
  array[G] int survived;
  array[G] int left;
  real seen;
  real missed;
}
parameters {
  real phi0;
  real slope;
  real<lower=0, upper=5> sd_phi;
  real<lower=0, upper=1> p;
}
model {
  vector[N] own = exp(-phi0 - slope * x);
  row_vector[Q] by_node = exp(-sd_phi * node);
  for (g in 1:G) {
    int members = ends[g + 1] - ends[g];
    matrix[members, Q] phi = inv(1 + own[(ends[g] + 1):ends[g + 1]] * by_node);
    matrix[members, Q] like;
    if (left[g] == 0) {
      like = pow(phi, survived[g]);
    } else {
      matrix[members, Q] hidden = phi * (1 - p);
      like = 1 - (p * phi) .* (1 - pow(hidden, left[g])) ./ (1 - hidden);
      if (survived[g] > 0) like = like .* pow(phi, survived[g]);
    }
    target += sum(log(like * weight));
  }
  target += seen * log(p) + missed * log1m(p);
  phi0 ~ logistic(0, 1);
  slope ~ normal(0, 1.5);
}
generated quantities {
  vector[4] reported = [phi0 - slope * centre / scale, slope / scale, sd_phi, p]';
}
