// The integrated model, with m-arrays for the young and the adults of each marking scheme.
data {
  int K;  // intervals
  int nests;
  int centred;
  array[2] matrix[K, K + 1] live;
  array[2] matrix[K, K + 1] dead;
  array[K] int fledged;
  array[K + 1] int counts;
}
transformed data {
  // Each m-array comes down to how often each probability enters it.
  array[2] vector[K] lived = rep_array(rep_vector(0, K), 2);
  array[2] vector[K] died = rep_array(rep_vector(0, K), 2);
  real seen = 0;
  real missed = 0;
  real found = 0;
  for (a in 1:2) for (i in 1:K) for (j in i:K) {
    seen += live[a, i, j];
    missed += live[a, i, j] * (j - i);
    found += dead[a, i, j];
    died[j == i ? a : 2, j] += dead[a, i, j];
    for (t in i:j) lived[t == i ? a : 2, t] += live[a, i, j] + (t < j) * dead[a, i, j];
  }
}
parameters {
  real intercept;
  real contrast;
  real<lower=0, upper=5> sd_time;
  vector[K] year;
  real<lower=0, upper=1> p;
  real<lower=0, upper=1> r;
  real log_brood;
  real<lower=0> brood_sd;
  vector[K] brood_years;
  vector[2] log_start;
  array[2] vector<offset=100, multiplier=10>[K] later;
}
transformed parameters {
  vector[K + 1] total;
  array[2] vector[K] phi;
  vector[K] brood = exp(log_brood + brood_sd * brood_years);
  for (a in 1:2) phi[a] = inv_logit(intercept + contrast * (a - 1) + (centred ? year : sd_time * year));
  total = append_row(100 * sum(exp(0.5 * log_start)), later[1] + later[2]);
}
model {
  array[2] vector[K] unseen;
  array[2] vector[K] unfound;
  for (back in 0:(K - 1)) {
    int t = K - back;
    real chi = back ? unseen[2, t + 1] : 1;
    real lost = back ? unfound[2, t + 1] : 1;
    for (a in 1:2) {
      unseen[a, t] = 1 - phi[a, t] + phi[a, t] * (1 - p) * chi;
      unfound[a, t] = (1 - phi[a, t]) * (1 - r) + phi[a, t] * lost;
    }
  }
  for (a in 1:2) {
    target += dot_product(lived[a], log(phi[a])) + dot_product(died[a], log1m(phi[a]));
    target += dot_product(col(live[a], K + 1), log(unseen[a])) + dot_product(col(dead[a], K + 1), log(unfound[a]));
  }
  target += seen * log(p) + missed * log1m(p) + found * log(r);
  intercept ~ logistic(0, 1);
  contrast ~ normal(0, 1.5);
  year ~ normal(0, centred ? sd_time : 1);
  log_brood ~ normal(1, 1);
  brood_sd ~ normal(0, 0.5);
  brood_years ~ std_normal();
  log_start ~ std_normal();
  fledged ~ poisson(nests * brood);
  vector[K] young = total[:K] .* phi[1] .* brood / 2;
  vector[K] old = total[:K] .* phi[2];
  later[1] ~ normal(young, sqrt(young));
  later[2] ~ normal(old, sqrt(old .* (1 - phi[2])));
  counts ~ poisson(total);
}
generated quantities {
  vector[7 + K] reported = append_row([intercept, contrast, sd_time, p, r, log_brood, brood_sd]', brood);
}
