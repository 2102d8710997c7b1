// CJS with survival by standardised individual covariates, and each animal's chi in closed form.
data {
  int N;
  matrix[N, 2] x;
  vector[2] scale;
  vector[N] survived;
  int left[N];
  real seen;
  real missed;
}
parameters {
  real intercept;
  vector[2] beta;
  real<lower=0, upper=1> p;
}
model {
  vector[N] phi = inv_logit(intercept + x * beta);
  vector[N] chi = rep_vector(1, N);
  real q = 1 - p;
  for (i in 1:N) if (left[i] > 0) {
    real hidden = phi[i] * q;
    chi[i] = 1 - phi[i] * p * (1 - hidden ^ left[i]) / (1 - hidden);
  }
  intercept ~ logistic(0, 1);
  beta ~ normal(0, 1.5);
  target += dot_product(survived, log(phi)) + sum(log(chi)) + seen * log(p) + missed * log(q);
}
generated quantities {
  vector[2] slope = beta ./ scale;
}
