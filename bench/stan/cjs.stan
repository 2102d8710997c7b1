// CJS from the margins of its m-array, with K survival probabilities: one, or one per interval.
data {
  int T;
  int K;
  vector[T - 1] survived;
  vector[T - 1] never;
  real seen;
  real missed;
}
parameters {
  vector<lower=0, upper=1>[K] phi;
  real<lower=0, upper=1> p;
}
model {
  vector[T] chi;
  real q = 1 - p;
  chi[T] = 1;
  for (back in 1:(T - 1)) {
    int t = T - back;
    chi[t] = 1 + phi[min(t, K)] * (q * chi[t + 1] - 1);
  }
  target += K == 1 ? sum(survived) * log(phi[1]) : dot_product(survived, log(phi));
  target += seen * log(p) + missed * log(q) + dot_product(never, log(chi[1:(T - 1)]));
}
