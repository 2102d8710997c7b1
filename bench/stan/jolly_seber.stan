// Jolly-Seber split at first capture. With `random`, restricted occupancy with a random effect of time on survival;
// otherwise the superpopulation form with constant survival. Population sizes are not drawn.
data {
  int T;
  int random;
  real augment;
  vector[T] first;
  vector[T - 1] survived;
  vector[T - 1] never;
  real seen;
  real missed;
}
parameters {
  real<lower=0, upper=1> mean_phi;
  real<lower=0, upper=1> p;
  vector<lower=0, upper=5>[random] sigma;
  vector[random * (T - 1)] z;
  vector<lower=0, upper=1>[random ? T : 1] gamma;
  simplex[random ? 1 : T] b;
}
model {
  vector[T - 1] phi = random ? inv_logit(logit(mean_phi) + sigma[1] * z) : rep_vector(mean_phi, T - 1);
  vector[T] unmarked;
  vector[T] chi;
  real q = 1 - p;
  real outside = 1;
  for (t in 1:T) {
    unmarked[t] = random ? outside * gamma[t] : gamma[1] * b[t];
    if (random) outside -= unmarked[t];
    if (t > 1) unmarked[t] += unmarked[t - 1] * q * phi[t - 1];
  }
  chi[T] = 1;
  for (back in 1:(T - 1)) chi[T - back] = 1 + phi[T - back] * (q * chi[T - back + 1] - 1);
  z ~ std_normal();
  target += dot_product(first, log(unmarked)) + augment * log1m(p * sum(unmarked));
  target += dot_product(survived, log(phi)) + dot_product(never, log(chi[1:(T - 1)]));
  target += (seen + sum(first)) * log(p) + missed * log(q);
}
