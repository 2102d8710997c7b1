// CJS with an individual covariate. Detection is pooled by year, and survival is vectorised over the animals, which
// are sorted by their last encounter. Exponentials are taken per year and per animal, not per cell.
data {
  int T;
  int N;
  int K;  // intervals known to be survived
  int centred;
  vector[N] x;
  real scale;
  real centre;
  array[T] int gone;  // the animals last seen at or before each occasion
  array[N] int young;  // 2 if it was last seen when it was marked, otherwise 1
  array[K] int who;
  array[K] int when;  // the interval, plus T - 1 in the animal's first
  matrix[T - 1, 2] seen;  // by whether it was seen the time before, or not
  matrix[T - 1, 2] missed;
}
parameters {
  real phi0;
  real adult;
  real slope;
  real p0;
  real unseen;
  real<lower=0, upper=5> sd_phi;
  real<lower=0, upper=5> sd_p;
  vector<multiplier=(centred ? 1 : sd_phi)>[T - 1] year_phi;
  vector<multiplier=(centred ? 1 : sd_p)>[T - 1] year_p;
}
model {
  vector[N] own = exp(-slope * x);
  vector[2 * (T - 1)] odds = exp(-phi0 - append_row(year_phi + adult, year_phi));
  matrix[T - 1, 2] p = inv_logit(append_col(p0 + year_p, p0 + unseen + year_p));
  vector[N] again = zeros_vector(N);  // the chance of being seen again
  target += sum(seen .* log(p)) + sum(missed .* log1m(p)) - sum(log1p(own[who] .* odds[when]));
  for (back in 1:(T - 1)) {
    int t = T - back;
    int waiting = t > 1 ? gone[t - 1] : 0;
    for (i in (waiting + 1):gone[t])
      again[i] = (p[t, 1] + (1 - p[t, 1]) * again[i]) / (1 + own[i] * odds[t + (young[i] - 1) * (T - 1)]);
    again[1:waiting] = (p[t, 2] + (1 - p[t, 2]) * again[1:waiting]) ./ (1 + own[1:waiting] * odds[t]);
  }
  target += sum(log1m(again));
  [phi0, p0] ~ logistic(0, 1);
  [adult, slope, unseen] ~ normal(0, 1.5);
  year_phi ~ normal(0, sd_phi);
  year_p ~ normal(0, sd_p);
}
generated quantities {
  vector[7 + 2 * (T - 1)] reported = append_row(
    [phi0 - slope * centre / scale, adult, slope / scale, sd_phi, p0, unseen, sd_p]', append_row(year_phi, year_p));
}
